find_package(benchmark REQUIRED)

foreach(set IN LISTS instruction_sets)
  add_executable(bench_${set} core.cpp)
  target_link_libraries(bench_${set} PRIVATE macroir_${set} benchmark::benchmark)
endforeach()
