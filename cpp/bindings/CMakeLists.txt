find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

add_library(macroir_bindings OBJECT dwells.cpp failure.cpp hmm.cpp layout.cpp likelihood.cpp module.cpp scheme.cpp simulate.cpp toolkit.cpp)
set_target_properties(macroir_bindings PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_features(macroir_bindings PUBLIC cxx_std_17)
target_include_directories(macroir_bindings PUBLIC ../include)
target_link_libraries(macroir_bindings PUBLIC pybind11::module)

foreach(set IN LISTS instruction_sets)
  pybind11_add_module(_core_${set} NO_EXTRAS $<TARGET_OBJECTS:macroir_bindings>)
  target_link_libraries(_core_${set} PRIVATE macroir_${set})
  install(TARGETS _core_${set} DESTINATION macroir)
endforeach()
