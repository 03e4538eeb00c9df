// The Python module: checks each array, makes the results, and shares the problems among threads.
//
// It knows arrays by the buffer protocol and DLPack, and torch only by what is passed to `bind`.
// Each .cpp file here builds it for one instruction set, under the name MODULE.

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <atomic>
#include <cctype>
#include <initializer_list>
#include <iterator>
#include <memory>

#include "catalogue.h"
#include "exchange.h"
#include "threads.h"

namespace {

// Raise it, and _INTERFACE of _kernels.py, when a kernel changes its arguments or its formula.
constexpr int kInterface = 21;
constexpr int kMostArrays = 24;
constexpr int kMostEntries = 1 << 20;
constexpr int kCacheLine = 64;
// A thread takes problems in chunks of about this many multiplications for each matrix product.
constexpr size_t kChunkWork = 1 << 12, kLanesChunk = 4 * lanes::kWidth;

PyObject *new_array, *float32, *float64, *as_tensor, *thread_count, *numpy_method;
Exchange exchange;

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

class Call {
 public:
  Call(const Kernel& kernel, Shape shape)
      : kernel_(kernel), shape_(shape), together_(kernel.in_lanes(shape)) {}
  ~Call() {
    for (int i = 0; i < count_; i++) PyBuffer_Release(&views_[i]), PyMem_Free(copies_[i]);
  }

  // These return false, or null, with a Python error set.
  bool add(PyObject* object, char letter) {
    const int number = count_++;
    Py_buffer& view = views_[number];
    view.obj = nullptr, copies_[number] = nullptr;
    if (letter == 's') {
      arrays_[number] = reinterpret_cast<char*>(scalars_ + number), steps_[number] = 0;
      return (scalars_[number] = PyFloat_AsDouble(object)) != -1 || !PyErr_Occurred();
    }
    if (object == Py_None && std::strchr("lm", letter)) {
      return arrays_[number] = nullptr, steps_[number] = 0, true;
    }
    Owned array;
    if (!PyObject_CheckBuffer(object)) {
      if (add_directly(object, std::tolower(letter), number)) return true;
      array.reset(object = PyObject_CallMethodNoArgs(object, numpy_method));
      if (!object) return false;
    }
    const bool written = std::isupper(letter);
    if (PyObject_GetBuffer(object, &view, written ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) return false;
    letter = std::tolower(letter);
    if (view.ndim < 1) return refuse(PyExc_ValueError, "has no dimensions");
    const Py_ssize_t rows = rows_of(letter, view.ndim, view.shape[0]);
    if (number == 0) rows_ = rows, real_ = std::strcmp(view.format, "f") ? 'd' : 'f';
    if (std::strchr("hk", letter) && !slots_ && view.ndim == 3 && view.shape[1] <= kMostRows) {
      slots_ = view.shape[1];
    }
    if (letter == 'm' && view.ndim == 4) {
      const bool full = view.shape[2] == shape_.n && shape_.n * shape_.parts <= kMostRows;
      depth_ = full ? shape_.n : 1;
    }
    if (!has_dtype(view, letter)) return refuse(PyExc_TypeError, "has the wrong dtype");
    const size_t bytes = entries(letter) * item_size(letter);
    if (rows != rows_ || size_t(view.len) != rows_ * bytes || !bytes) {
      return refuse(PyExc_ValueError, "has the wrong shape");
    }
    arrays_[number] = static_cast<char*>(view.buf), steps_[number] = bytes;
    const bool aligned = reinterpret_cast<uintptr_t>(view.buf) % item_size(letter) == 0;
    if (aligned && PyBuffer_IsContiguous(&view, 'C')) return true;
    if (written) return refuse(PyExc_ValueError, "is changed in place, and must be contiguous");
    arrays_[number] = copies_[number] = static_cast<char*>(PyMem_Malloc(view.len));
    if (!copies_[number]) return PyErr_NoMemory();
    return PyBuffer_ToContiguous(copies_[number], &view, view.len, 'C') == 0;
  }

  // Vectors are returned as tensors, and numbers as arrays.
  PyObject* add_result(char letter) {
    const Py_ssize_t length = entries(letter);
    switch (letter) {
      case 'x': return add_result(letter, {rows_, shape_.r, shape_.n});
      case 'y': return add_result(letter, {rows_, shape_.n, shape_.r});
      case 'z': return add_result(letter, {rows_, 2, shape_.r, shape_.n});
      case 'p': case 't': case 'v': case 'c': case 'u': return add_result(letter, {rows_, length});
      case 'd': return add_result(letter, {rows_});
      default: return add_result(letter, {length, rows_});
    }
  }

  bool run() {
    const size_t work = size_t(shape_.half()) * shape_.r * shape_.parts;
    chunk_ = together_ ? kLanesChunk : std::max<size_t>(1, kChunkWork / std::max<size_t>(work, 256));
    workload_ = rows_;
    if (const char* mask = std::strchr(kernel_.arguments, 'a')) {
      if (!keep_only(arrays_[mask - kernel_.arguments])) return PyErr_NoMemory();
    }
    long chunks = (workload_ + chunk_ - 1) / chunk_;
    long threads = in_parallel ? std::clamp<long>(chunks, 1, Chunks::kMostThreads) : 1;
    if (threads > 1) {
      Owned allowed(PyObject_CallNoArgs(thread_count));
      if (allowed) threads = std::min(threads, PyLong_AsLong(allowed.get()));
      if (PyErr_Occurred()) return false;
    }
    if (threads == 1) chunk_ = workload_, chunks = 1;  // taking a chunk stalls the processor
    chunks_.deal(chunks, threads);
    Py_BEGIN_ALLOW_THREADS
    if (threads > 1) in_parallel(work_on, this, threads, 0);
    else work_on(this);
    Py_END_ALLOW_THREADS
    return !out_of_memory_ || PyErr_NoMemory();
  }

 private:
  const Kernel& kernel_;
  const Shape shape_;
  const InLanes together_;
  Py_buffer views_[kMostArrays];
  char *arrays_[kMostArrays], *copies_[kMostArrays];
  size_t steps_[kMostArrays], chunk_ = 1;
  Py_ssize_t rows_ = 0;
  int count_ = 0, slots_ = 0, depth_ = 0;
  char real_ = 'd';
  bool is_unbatched_ = false;
  size_t workload_ = 0;  // the number of problems to work on
  std::unique_ptr<size_t[]> only_;  // their numbers, or null for all
  double scalars_[kMostArrays];
  Chunks chunks_;
  std::atomic<bool> out_of_memory_{false};

  // Lists the wanted problems, so that a few scattered ones fill their groups.
  bool keep_only(const char* wanted) {
    only_.reset(new (std::nothrow) size_t[rows_]);
    if (!only_) return false;
    size_t count = 0;
    for (Py_ssize_t i = 0; i < rows_; i++) only_[count] = i, count += wanted[i] != 0;
    std::memset(arrays_[count_ - 1], 0, rows_ * entries(*kernel_.results) * sizeof(double));
    return workload_ = count, true;
  }

  PyObject* add_result(char letter, std::initializer_list<Py_ssize_t> sizes) {
    const int number = count_++, dimensions = sizes.size() - is_unbatched_;
    const Py_ssize_t* first = sizes.begin() + is_unbatched_;
    const Py_ssize_t bytes = entries(letter) * item_size(letter);
    const bool vector = std::strchr("ptvcuxyz", letter);
    views_[number].obj = nullptr, copies_[number] = nullptr;
    steps_[number] = vector ? bytes : sizeof(double);
    if (vector && exchange.is_open()) {
      return exchange.make(first, dimensions, 8 * item_size(letter), kCacheLine, arrays_ + number);
    }
    Owned memory(PyByteArray_FromStringAndSize(nullptr, rows_ * bytes + kCacheLine));
    Owned shape(memory ? PyTuple_New(dimensions) : nullptr);
    for (int i = 0; shape && i < dimensions; i++) {
      PyObject* size = PyLong_FromSsize_t(first[i]);
      if (!size) return nullptr;
      PyTuple_SET_ITEM(shape.get(), i, size);
    }
    if (!shape) return nullptr;
    char* start = PyByteArray_AS_STRING(memory.get());
    const int offset = -reinterpret_cast<uintptr_t>(start) % kCacheLine;
    arrays_[number] = start + offset;
    PyObject* dtype = type(letter) == 'f' ? float32 : float64;
    Owned array(PyObject_CallFunction(new_array, "OOOi", shape.get(), dtype, memory.get(), offset));
    return vector && array ? PyObject_CallOneArg(as_tensor, array.get()) : array.release();
  }

  // False, with no error, unless the tensor is just what the kernel needs.
  bool add_directly(PyObject* tensor, char letter, int number) {
    const auto [memory, dimensions, first_size, count, bits] = exchange.look_at(tensor);
    if (!memory || (bits != 32 && bits != 64) || is_complex(letter)) return false;
    const Py_ssize_t rows = rows_of(letter, dimensions, first_size);
    if (count != rows * entries(letter)) return false;
    const char found = bits == 32 ? 'f' : 'd';
    if (number == 0) rows_ = rows, real_ = found;
    arrays_[number] = memory, steps_[number] = entries(letter) * item_size(letter);
    const bool aligned = reinterpret_cast<uintptr_t>(memory) % item_size(letter) == 0;
    return rows == rows_ && found == type(letter) && aligned;
  }

  // Matrices in the user's shapes may lack the batch's dimension, and then so do the results.
  Py_ssize_t rows_of(char letter, int dimensions, Py_ssize_t first_size) {
    const bool alone = letter == 'z' ? dimensions == 3 : std::strchr("xy", letter) && dimensions == 2;
    is_unbatched_ |= alone;
    return alone ? 1 : first_size;
  }

  bool refuse(PyObject* error, const char* fault) const {
    PyErr_Format(error, "Array %d of the kernel %s %s.", count_ - 1, kernel_.name, fault);
    return false;
  }

  size_t entries(char letter) const {
    switch (letter) {
      case 'p': case 'z': return shape_.ambient();
      case 't': return shape_.tangent();
      case 'v': case 'x': case 'y': return shape_.half();
      case 'f': return shape_.factor();
      case 'l': return shape_.matrices() * shape_.factor();
      case 'm': return size_t(shape_.matrices()) * depth_ * shape_.n * shape_.parts;
      case 'w': return shape_.r * shape_.r;
      case 'h': return size_t(slots_) * shape_.ambient();
      case 'k': return size_t(slots_) * shape_.half();
      case 'o': return slots_ * slots_;
      case 'c': return slots_;
      default: return std::isdigit(letter) ? letter - '0' : 1;
    }
  }

  bool is_complex(char letter) const { return shape_.parts == 2 && std::strchr("flm", letter); }

  char type(char letter) const {
    if (std::strchr("abi", letter)) return letter == 'i' ? 'q' : '?';
    return letter == 'd' || std::isdigit(letter) ? 'd' : real_;
  }

  size_t item_size(char letter) const { return type(letter) == '?' ? 1 : type(letter) == 'f' ? 4 : 8; }

  bool has_dtype(const Py_buffer& view, char letter) const {
    const char* format = view.format;
    if (is_complex(letter) && *format++ != 'Z') return false;
    const char found = format[0] == 'l' && view.itemsize == 8 ? 'q' : format[0];
    return found == type(letter) && !format[1];
  }

  static void work_on(void* untyped) {
    Call& call = *static_cast<Call*>(untyped);
    try {
      if (call.real_ == 'f') call.take_chunks(call.kernel_.in_float32);
      else call.take_chunks(call.kernel_.in_float64);
    } catch (const std::bad_alloc&) {
      call.out_of_memory_ = true;
    }
  }

  template <class T>
  void take_chunks(Function<T> function) {
    Pool pool(Pair<T>::block_bytes(shape_, depth_)), blocks(shape_.ambient() * sizeof(lanes::Number));
    const size_t rows = rows_;
    auto alone = [&](size_t index) {
      Row row{arrays_, steps_, index, rows, slots_, depth_};
      function(Layout<T>(shape_, &pool), row);
    };
    chunks_.work_through([&](size_t chunk) {
      size_t members[lanes::kWidth];
      const size_t end = std::min((chunk + 1) * chunk_, workload_);
      for (size_t first = chunk * chunk_; first < end; first += lanes::kWidth) {
        const int count = std::min<size_t>(lanes::kWidth, end - first);
        for (int k = 0; k < lanes::kWidth; k++) {
          const size_t place = first + std::min(k, count - 1);
          members[k] = only_ ? only_[place] : place;
        }
        lanes::Group group(arrays_, steps_, members, count, rows, shape_, real_ == 'f', &blocks);
        if (together_) together_(group);
        for (int k = 0; k < count; k++) {
          if (!together_ || group.left[k]) alone(members[k]);
        }
      }
    });
  }
};

PyObject* run(PyObject*, PyObject* const* given, Py_ssize_t count) {
  long head[4] = {-1};  // the kernel's number, r, n, and the real numbers in an entry
  for (int i = 0; i < 4 && i < count; i++) {
    if ((head[i] = PyLong_AsLong(given[i])) == -1 && PyErr_Occurred()) return nullptr;
  }
  const auto [number, r, n, parts] = head;
  if (number < 0 || number >= long(std::size(kKernels)) || parts < 1 || parts > 2 || r < 1 ||
      r > kMostRows / parts || n < r || n > kMostEntries / r) {
    return PyErr_Format(PyExc_ValueError, "No kernel %ld for %ld x %ld pairs.", number, r, n);
  }
  const Kernel& kernel = kKernels[number];
  if (parts == 2 && std::strpbrk(kernel.arguments, "xyz")) {
    return PyErr_Format(PyExc_TypeError, "The kernel %s is for real pairs.", kernel.name);
  }
  const Shape shape = {int(r), int(n), int(parts)};
  if (!kernel.in_float64 && !kernel.in_lanes(shape)) {
    return PyErr_Format(PyExc_ValueError, "The kernel %s is not for these pairs.", kernel.name);
  }
  const Py_ssize_t arguments = std::strlen(kernel.arguments), results = std::strlen(kernel.results);
  if (!new_array) return PyErr_Format(PyExc_RuntimeError, "Call bind before any kernel.");
  if (count != 4 + arguments) {
    return PyErr_Format(PyExc_TypeError, "The kernel %s takes %zd arrays.", kernel.name, arguments);
  }
  Call call(kernel, shape);
  for (int i = 0; i < arguments; i++) {
    if (!call.add(given[4 + i], kernel.arguments[i])) return nullptr;
  }
  Owned tuple(PyTuple_New(results));
  for (int i = 0; tuple && i < results; i++) {
    PyObject* result = call.add_result(kernel.results[i]);
    if (!result) return nullptr;
    PyTuple_SET_ITEM(tuple.get(), i, result);
  }
  if (!tuple || !call.run()) return nullptr;
  return Py_NewRef(results == 1 ? PyTuple_GET_ITEM(tuple.get(), 0) : tuple.get());
}

PyObject* bind(PyObject*, PyObject* arguments) {
  PyObject *array, *single, *twice, *tensor, *wrap, *threads;
  if (!PyArg_ParseTuple(arguments, "OOOOOO", &array, &single, &twice, &tensor, &wrap, &threads)) {
    return nullptr;
  }
  exchange.open(Py_NewRef(tensor));
  new_array = Py_NewRef(array), float32 = Py_NewRef(single), float64 = Py_NewRef(twice);
  as_tensor = Py_NewRef(wrap), thread_count = Py_NewRef(threads);
  find_threads();
  Owned names(PyTuple_New(std::size(kKernels)));
  for (size_t i = 0; names && i < std::size(kKernels); i++) {
    PyObject* name = PyUnicode_FromString(kKernels[i].name);
    if (!name) return nullptr;
    PyTuple_SET_ITEM(names.get(), i, name);
  }
  return names.release();
}

PyObject* supported(PyObject*, PyObject*) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("avx512dq")) {
      return Py_BuildValue("(sss)", "avx512", "avx2", "baseline");
    }
    return Py_BuildValue("(ss)", "avx2", "baseline");
  }
#endif
  return Py_BuildValue("(s)", "baseline");
}

PyMethodDef methods[] = {
    {"bind", bind, METH_VARARGS,
     "bind(ndarray, float32, float64, Tensor, from_numpy, get_num_threads): the kernels' names."},
    {"run", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(run)), METH_FASTCALL,
     "run(number, r, n, parts, *arrays): one kernel, on every problem."},
    {"supported", supported, METH_NOARGS, "The builds that this CPU can run, the fastest first."},
    {},
};

}  // namespace

#define JOINED(a, b) a##b
#define INITIALISER(name) JOINED(PyInit_, name)
#define QUOTED(name) #name
#define NAME(name) QUOTED(name)

PyMODINIT_FUNC INITIALISER(MODULE)() {
  static PyModuleDef definition = {PyModuleDef_HEAD_INIT, NAME(MODULE), nullptr, -1, methods};
  numpy_method = PyUnicode_InternFromString("numpy");
  Owned module(numpy_method ? PyModule_Create(&definition) : nullptr);
  if (!module || PyModule_AddIntConstant(module.get(), "INTERFACE", kInterface)) return nullptr;
  return module.release();
}
