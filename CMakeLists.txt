cmake_minimum_required(VERSION 3.21...4.0)
project(macroir VERSION 0.2.0 LANGUAGES CXX)

option(MACROIR_PYTHON "Build the Python extension modules" OFF)
option(MACROIR_TESTS "Build the C++ tests" OFF)
option(MACROIR_BENCHMARKS "Build the C++ benchmarks; needs Google Benchmark" OFF)
option(MACROIR_WERROR "Treat warnings in macroir's own code as errors" OFF)
option(MACROIR_WIDE "On x86-64, also provide the libraries for AVX2 and AVX-512" ON)
include(CMakeDependentOption)
cmake_dependent_option(MACROIR_INSTALL "Build and install the C++ libraries" ${PROJECT_IS_TOP_LEVEL} "NOT MACROIR_PYTHON" OFF)
include(GNUInstallDirs)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
find_package(Threads REQUIRED)

if(MSVC)
  add_compile_options(/utf-8 /bigobj /permissive- /Zc:__cplusplus)
else()
  add_compile_options(-Wall -Wextra $<$<BOOL:${MACROIR_WERROR}>:-Werror>)
  # These only remark that a hint to unroll was not taken, and on a change of GCC's calling convention for ARM.
  add_compile_options($<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-pass-failed> $<$<CXX_COMPILER_ID:GNU>:-Wno-psabi>)
  # As fast as -O3 on this code, and much quicker to compile.
  add_compile_options($<$<CONFIG:Release>:-O2> $<$<AND:$<CONFIG:Release>,$<CXX_COMPILER_ID:GNU>>:-fpeel-loops>)
endif()

# Eigen built with two sets of flags in one binary corrupts the heap, so each set has its own library.
set(instruction_sets baseline)
if(MACROIR_WIDE AND CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|amd64|AMD64)$" AND CMAKE_SIZEOF_VOID_P EQUAL 8
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES arm64 AND NOT CMAKE_CXX_COMPILER_ARCHITECTURE_ID MATCHES ARM)
  list(APPEND instruction_sets avx2 avx512)
endif()
if(MSVC)
  set(avx2_flags /arch:AVX2)
  set(avx512_flags /arch:AVX512)
else()
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl -mavx512bw)  # Clang 14 crashes without the last.
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  # Its own AVX-512 header trips these. The other libraries check the same code with them on.
  list(APPEND avx512_flags -Wno-uninitialized -Wno-maybe-uninitialized)
endif()

# The first share most of their templates, so they are compiled as one. The others are compiled in parallel.
set(dynamic_sources build dwells dynamic eigenvectors instrument likelihood linear segments simulate toolkit variance_components)
set(separate_sources fixed fixed_amplifier dwell_likelihood hmm_likelihood pool whole_cell)
foreach(group IN ITEMS dynamic_sources separate_sources)
  list(TRANSFORM ${group} REPLACE ".+" "cpp/src/\\0.cpp")
endforeach()
set_source_files_properties(${separate_sources} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

foreach(set IN LISTS instruction_sets)
  add_library(macroir_${set} STATIC ${separate_sources} ${dynamic_sources})
  set_target_properties(macroir_${set} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 EXPORT_NAME ${set}
                        EXCLUDE_FROM_ALL $<NOT:$<BOOL:${MACROIR_INSTALL}>>)
  target_compile_features(macroir_${set} PUBLIC cxx_std_17)
  target_compile_options(macroir_${set} PUBLIC ${${set}_flags})
  target_include_directories(macroir_${set} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>
                             $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_include_directories(macroir_${set} SYSTEM PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/extern/eigen>
                             $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}/macroir/eigen>)
  target_link_libraries(macroir_${set} PUBLIC Threads::Threads)
  add_library(macroir::${set} ALIAS macroir_${set})
endforeach()
# In a wheel for x86-64 the baseline module serves only processors from before 2013. Leaving out its SIMD lanes
# and its fixed sizes behind an amplifier saves a quarter of the build.
if(MACROIR_PYTHON AND avx2 IN_LIST instruction_sets)
  target_compile_definitions(macroir_baseline PRIVATE MACROIR_FALLBACK)
endif()
add_library(macroir::core ALIAS macroir_baseline)

if(MACROIR_INSTALL)
  include(CMakePackageConfigHelpers)
  set(package ${CMAKE_INSTALL_LIBDIR}/cmake/macroir)
  list(TRANSFORM instruction_sets PREPEND macroir_ OUTPUT_VARIABLE libraries)
  install(TARGETS ${libraries} EXPORT macroir)
  install(EXPORT macroir NAMESPACE macroir:: FILE targets.cmake DESTINATION ${package})
  install(DIRECTORY cpp/include/macroir TYPE INCLUDE)
  install(DIRECTORY extern/eigen DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/macroir)
  write_basic_package_version_file(macroirConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
  install(FILES cpp/macroirConfig.cmake ${PROJECT_BINARY_DIR}/macroirConfigVersion.cmake DESTINATION ${package})
  install(FILES LICENSE TYPE DOC)
endif()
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
