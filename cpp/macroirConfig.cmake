# What find_package(macroir) reads.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
include(${CMAKE_CURRENT_LIST_DIR}/targets.cmake)
if(NOT TARGET macroir::core)
  add_library(macroir::core ALIAS macroir::baseline)
endif()
