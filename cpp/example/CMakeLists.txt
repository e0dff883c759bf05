# A project of its own that uses the installed core. Configure it with -DCMAKE_BUILD_TYPE=Release.
cmake_minimum_required(VERSION 3.21...4.0)
project(example LANGUAGES CXX)

find_package(macroir 0.2 REQUIRED)

add_executable(example main.cpp)
target_link_libraries(example PRIVATE macroir::core)
