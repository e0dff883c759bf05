add_executable(test_core test_core.cpp)
target_include_directories(test_core PRIVATE ${PROJECT_SOURCE_DIR}/bench)
target_link_libraries(test_core PRIVATE macroir::core)
add_test(NAME core COMMAND test_core)

add_executable(test_dwells test_dwells.cpp)
target_link_libraries(test_dwells PRIVATE macroir::core)
add_test(NAME dwells COMMAND test_dwells)

add_executable(test_hmm test_hmm.cpp)
target_link_libraries(test_hmm PRIVATE macroir::core)
add_test(NAME hmm COMMAND test_hmm)
