cmake_minimum_required(VERSION 3.18)
project(psplit LANGUAGES CXX)

option(PSPLIT_OPENMP "Use OpenMP if the compiler has it" ON)
option(PSPLIT_SIMD "Add AVX2 and AVX-512 kernels, chosen at run time" ON)
option(PSPLIT_UNITY "Compile each folder as one unit" ON)
option(PSPLIT_STATIC_RUNTIME "Link GCC's C++ runtime in, for a wheel that runs on older systems" OFF)
option(PSPLIT_WERROR "Treat warnings as errors" OFF)
option(PSPLIT_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

if(MSVC)
  message(FATAL_ERROR "The kernels use GCC's vector extensions: on Windows, build with MinGW-w64")
endif()

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

# Eigen orders sparse matrices. Its wheel unpacks beside the Python packages, wherever those are in
# this build; failing that, the system's copy serves. An isolated build's path does not outlive it.
if(NOT EXISTS "${PSPLIT_EIGEN_DIR}/Eigen/OrderingMethods")
  unset(PSPLIT_EIGEN_DIR CACHE)
endif()
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
    "import sys; print(*(p + '/cmeel.prefix/include' for p in sys.path if p), sep=';', end='')"
  OUTPUT_VARIABLE eigen_hints)
find_path(PSPLIT_EIGEN_DIR Eigen/OrderingMethods HINTS ${eigen_hints} PATH_SUFFIXES eigen3)
if(NOT PSPLIT_EIGEN_DIR)
  message(FATAL_ERROR "Eigen's headers are missing: pip install cmeel-eigen, or set PSPLIT_EIGEN_DIR")
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS csrc/*.cpp)
python_add_library(_core MODULE WITH_SOABI ${sources})
target_link_libraries(_core PRIVATE pybind11::headers)
target_include_directories(_core PRIVATE csrc src/psplit/include)
target_include_directories(_core SYSTEM PRIVATE "${PSPLIT_EIGEN_DIR}")
set_target_properties(_core PROPERTIES
  CXX_STANDARD 20 CXX_STANDARD_REQUIRED ON CXX_EXTENSIONS OFF
  CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)

# The two math flags change no value: they let sqrt and comparisons vectorise.
# Wide vectors never cross a real call, so the note about their ABI does not apply.
target_compile_options(_core PRIVATE
  -fno-math-errno -fno-trapping-math -ffp-contract=fast
  -Wall -Wextra -Wpedantic -Wno-psabi -Wno-missing-field-initializers)
# `&` on booleans keeps a loop free of branches. A hint to vectorise one need not be taken.
target_compile_options(_core PRIVATE
  "$<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-bitwise-instead-of-logical;-Wno-pass-failed>")
# GCC would jam two tiles of a sum into one loop, and then fail to vectorise it.
target_compile_options(_core PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-loop-unroll-and-jam>)

# Most of a file's time goes on headers and on templates that its neighbours use too, so each folder
# is compiled as one unit. The bindings are not hot, and optimising pybind11 is slow.
set_target_properties(_core PROPERTIES UNITY_BUILD ${PSPLIT_UNITY} UNITY_BUILD_MODE GROUP)
foreach(source IN LISTS sources)
  string(REGEX REPLACE ".*/csrc/([a-z]+)/.*" "\\1" folder "${source}")
  if(source MATCHES "/(interior_point|multipliers|semismooth_newton)/")
    set(folder multipliers)
  endif()
  set_source_files_properties("${source}" PROPERTIES UNITY_GROUP ${folder})
endforeach()
set_source_files_properties("${CMAKE_BINARY_DIR}/CMakeFiles/_core.dir/Unity/unity_bindings_cxx.cxx"
  PROPERTIES COMPILE_OPTIONS -O1)

if(PSPLIT_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(_core PRIVATE OpenMP::OpenMP_CXX)
  endif()
endif()
if(MINGW)
  # GCC cannot align the stack for wide vectors on Windows, and each unit has too many sections.
  target_compile_options(_core PRIVATE -Wa,-muse-unaligned-vector-move -Wa,-mbig-obj)
  # A path to the DLL of the OpenMP runtime would keep it from being linked in.
  if(OpenMP_CXX_FOUND)
    set_property(TARGET OpenMP::OpenMP_CXX PROPERTY INTERFACE_LINK_LIBRARIES -fopenmp)
  endif()
  target_link_options(_core PRIVATE -static)
elseif(PSPLIT_STATIC_RUNTIME)
  target_link_options(_core PRIVATE -static-libstdc++ -static-libgcc -Wl,--exclude-libs,ALL)
endif()
if(NOT PSPLIT_SIMD)
  target_compile_definitions(_core PRIVATE PSPLIT_NO_SIMD)
endif()
if(PSPLIT_WERROR)
  target_compile_options(_core PRIVATE -Werror)
endif()
if(PSPLIT_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(_core PRIVATE ${sanitizers} -O1 -g1 -fno-omit-frame-pointer)
  target_compile_definitions(_core PRIVATE PSPLIT_SANITIZE _GLIBCXX_ASSERTIONS)
  target_link_options(_core PRIVATE ${sanitizers})
endif()

install(TARGETS _core DESTINATION psplit)
