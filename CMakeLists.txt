cmake_minimum_required(VERSION 3.21...4.0)
project(macroir LANGUAGES CXX)

option(MACROIR_PYTHON "Build the Python extension modules" OFF)
option(MACROIR_TESTS "Build the C++ tests" OFF)
option(MACROIR_BENCHMARKS "Build the C++ benchmarks; needs Google Benchmark" OFF)
option(MACROIR_WERROR "Treat warnings in macroir's own code as errors" OFF)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
find_package(Threads REQUIRED)

if(MSVC)
  add_compile_options(/utf-8 /bigobj)
else()
  add_compile_options(-Wall -Wextra $<$<BOOL:${MACROIR_WERROR}>:-Werror>)
  # As fast as -O3 on this code, and much quicker to compile.
  add_compile_options($<$<CONFIG:Release>:-O2> $<$<AND:$<CONFIG:Release>,$<CXX_COMPILER_ID:GNU>>:-fpeel-loops>)
endif()

# Eigen built with two sets of flags in one binary corrupts the heap, so each set has its own library.
set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|amd64|AMD64)$" AND NOT MSVC AND NOT CMAKE_OSX_ARCHITECTURES MATCHES arm64)
  list(APPEND instruction_sets avx2 avx512)
endif()
set(avx2_flags -mavx2 -mfma)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  # Its own AVX-512 header trips these. The other libraries check the same code with them on.
  list(APPEND avx512_flags -Wno-uninitialized -Wno-maybe-uninitialized)
endif()

# These share most of their templates, so they are compiled as one.
set(dynamic_sources cpp/src/dwells.cpp cpp/src/dynamic.cpp cpp/src/likelihood.cpp cpp/src/simulate.cpp cpp/src/toolkit.cpp)
set_source_files_properties(cpp/src/fixed.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

foreach(set IN LISTS instruction_sets)
  add_library(macroir_${set} STATIC EXCLUDE_FROM_ALL
    cpp/src/fixed.cpp ${dynamic_sources})
  set_target_properties(macroir_${set} PROPERTIES UNITY_BUILD ON)
  target_compile_features(macroir_${set} PUBLIC cxx_std_17)
  target_compile_options(macroir_${set} PUBLIC ${${set}_flags})
  target_include_directories(macroir_${set} PUBLIC cpp/include)
  target_include_directories(macroir_${set} SYSTEM PUBLIC extern/eigen)
  target_link_libraries(macroir_${set} PUBLIC Threads::Threads)
  add_library(macroir::${set} ALIAS macroir_${set})
endforeach()
add_library(macroir::core ALIAS macroir_baseline)

if(MACROIR_PYTHON)
  add_subdirectory(cpp/bindings)
endif()
if(MACROIR_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()
if(MACROIR_BENCHMARKS)
  add_subdirectory(bench)
endif()
