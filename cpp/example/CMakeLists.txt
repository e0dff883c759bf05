# A project of its own that uses the core. Configure it with -DCMAKE_BUILD_TYPE=Release.
cmake_minimum_required(VERSION 3.21...4.0)
project(example LANGUAGES CXX)

add_subdirectory(../.. macroir)

add_executable(example main.cpp)
target_link_libraries(example PRIVATE macroir::core)
