cmake_minimum_required(VERSION 3.20)
project(gpurecon LANGUAGES CXX)

if(MSVC)
  message(FATAL_ERROR "gpurecon does not build with Microsoft's compiler: install its wheel for Windows, "
                      "or put MinGW-w64's g++ on the PATH and set CMAKE_GENERATOR=Ninja and CXX=g++.")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter)
find_package(Threads REQUIRED)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

# A package of its own, so that `import gpurecon` finds it from the checkout's root too.
set(package _gpurecon_kernels)
set(parser ${PROJECT_SOURCE_DIR}/../gpurecon/_device/signatures.py)

# Each header becomes one source file of entry points. The headers are installed too, for NVRTC.
file(GLOB headers CONFIGURE_DEPENDS RELATIVE ${PROJECT_SOURCE_DIR} ${PROJECT_SOURCE_DIR}/*/*.h)
list(FILTER headers EXCLUDE REGEX "^cpu/")
foreach(header ${headers})
  string(REGEX REPLACE "[/.]" "_" name ${header})
  add_custom_command(
    OUTPUT ${name}.cpp
    COMMAND Python::Interpreter -B ${PROJECT_SOURCE_DIR}/cpu/generate.py ${header} ${name}.cpp
    DEPENDS ${header} cpu/generate.py ${parser})
  list(APPEND generated ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
  get_filename_component(folder ${header} DIRECTORY)
  install(FILES ${header} DESTINATION ${package}/${folder})
endforeach()
add_custom_target(entry_points DEPENDS ${generated})

function(add_kernels name)
  add_library(${name} MODULE cpu/pool.cpp ${generated})
  add_dependencies(${name} entry_points)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so")
  target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR})
  # -fopenmp-simd honours the simd pragmas and links no OpenMP runtime.
  target_compile_options(${name} PRIVATE -fopenmp-simd -fno-math-errno -fno-trapping-math ${ARGN})
  # GCC would turn short copies into half-width moves, and the full-width loads after them stall.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)
  # Clang reports each simd loop that it leaves scalar, which is no fault.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-pass-failed>)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(MINGW)
    # GCC does not align the stack for AVX on Windows (its bug 54412), and users lack its runtime's DLLs.
    target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wa,-muse-unaligned-vector-move>)
    target_link_options(${name} PRIVATE -static -s)
  endif()
  install(TARGETS ${name} DESTINATION ${package})
endfunction()

# When building for another Mac, the processor is still that of this one.
set(processor ${CMAKE_SYSTEM_PROCESSOR})
if(CMAKE_OSX_ARCHITECTURES)
  set(processor ${CMAKE_OSX_ARCHITECTURES})
endif()

option(GPURECON_AVX2 "On x86-64, build the AVX2 kernels too" ON)
if(GPURECON_AVX2 AND processor MATCHES "^(x86_64|AMD64)$")
  add_kernels(cpu_avx2 -mavx2 -mfma -mtune=haswell)
  # Few processors still need this one, so it is built for a short build and not for speed.
  add_kernels(cpu_baseline -O1 -ftree-vectorize)
else()
  add_kernels(cpu_baseline)
endif()

file(CONFIGURE OUTPUT __init__.py CONTENT "\"\"\"Kernel headers and CPU libraries of gpurecon.\"\"\"\n")
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/__init__.py DESTINATION ${package})
