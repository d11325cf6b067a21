cmake_minimum_required(VERSION 3.18)
project(gpurecon LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter)
find_package(Threads REQUIRED)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

# A package of its own, so that `import gpurecon` finds it from the checkout's root too.
set(package _gpurecon_kernels)
set(parser ${PROJECT_SOURCE_DIR}/../gpurecon/_backend/signatures.py)

file(GLOB headers CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/*.h)
set(sources cpu/pool.cpp)
foreach(header ${headers})
  get_filename_component(name ${header} NAME_WE)
  add_custom_command(
    OUTPUT ${name}.cpp
    COMMAND Python::Interpreter -B ${PROJECT_SOURCE_DIR}/cpu/generate.py ${header} ${name}.cpp
    DEPENDS ${header} cpu/generate.py ${parser})
  list(APPEND generated ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
endforeach()
add_custom_target(entry_points DEPENDS ${generated})

function(add_kernels name)
  add_library(${name} MODULE ${sources} ${generated})
  add_dependencies(${name} entry_points)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so")
  target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR})
  # -fopenmp-simd honours the simd pragmas and links no OpenMP runtime.
  target_compile_options(${name} PRIVATE -fopenmp-simd -fno-math-errno -fno-trapping-math ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} DESTINATION ${package})
endfunction()

option(GPURECON_AVX2 "On x86-64, build the AVX2 kernels too" ON)
if(GPURECON_AVX2 AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(cpu_avx2 -mavx2 -mfma -mtune=haswell)
  # Few processors still need this one, and -O2 builds it in half the time.
  add_kernels(cpu_baseline -O2)
else()
  add_kernels(cpu_baseline)
endif()

file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/__init__.py
     "\"\"\"Kernel headers and CPU libraries of gpurecon.\"\"\"\n")
install(FILES ${headers} ${CMAKE_CURRENT_BINARY_DIR}/__init__.py DESTINATION ${package})
