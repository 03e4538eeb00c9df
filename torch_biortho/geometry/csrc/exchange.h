// Tensors read and made through DLPack's C exchange table, which newer torch versions offer.
// That is faster than going through NumPy, the way that serves every version and layout.

#pragma once

#include <Python.h>

#include <algorithm>
#include <cstdint>

#include "spares.h"

namespace {

constexpr int kCpu = 1, kFloat = 2, kMostDimensions = 4;

// The layouts of DLPack 1.x.
struct Description {
  char* data;
  int32_t device_type, device_index, dimensions;
  uint8_t kind, bits;
  uint16_t lanes;
  int64_t *shape, *strides;
  uint64_t offset;
};

struct Managed {
  uint32_t major, minor;
  void* context;
  void (*release)(Managed*);
  uint64_t flags;
  Description tensor;
};

struct ExchangeTable {
  uint32_t major, minor;
  void* unused[3];
  int (*adopt)(Managed*, PyObject**);
  int (*describe)(PyObject*, Description*);
};

struct Contents {
  char* memory;
  int dimensions;
  int64_t first_size;
  size_t count;
  int bits;
};

class Exchange {
 public:
  void open(PyObject* tensor_type) {
    PyObject* capsule = PyObject_GetAttrString(tensor_type, "__dlpack_c_exchange_api__");
    void* pointer = capsule ? PyCapsule_GetPointer(capsule, "dlpack_exchange_api") : nullptr;
    const auto* table = static_cast<ExchangeTable*>(pointer);
    const bool usable = table && table->major == 1 && table->describe && table->adopt;
    type_ = usable ? tensor_type : nullptr, table_ = table;
    PyErr_Clear();
    Py_XDECREF(capsule);
  }

  // Empty, unless the object is a contiguous CPU tensor with real entries.
  Contents look_at(PyObject* object) const {
    Description tensor;
    if (reinterpret_cast<PyObject*>(Py_TYPE(object)) != type_) return {};
    if (table_->describe(object, &tensor)) return PyErr_Clear(), Contents{};
    if (tensor.device_type != kCpu || tensor.kind != kFloat || tensor.lanes != 1) return {};
    if (!tensor.data || !tensor.strides || tensor.dimensions < 1) return {};
    size_t count = 1;
    for (int i = tensor.dimensions; i--; count *= tensor.shape[i]) {
      if (tensor.shape[i] != 1 && size_t(tensor.strides[i]) != count) return {};
    }
    if (!count) return {};
    return {tensor.data + tensor.offset, tensor.dimensions, tensor.shape[0], count, tensor.bits};
  }

  bool is_open() const { return type_; }

  // A new tensor, whose entries begin at `*memory`, on a multiple of `alignment`.
  PyObject* make(const Py_ssize_t* shape, int dimensions, int bits, size_t alignment,
                 char** memory) const {
    size_t count = 1;
    for (int i = 0; i < dimensions; i++) count *= shape[i];
    const Spares::Memory whole = spares_.take(sizeof(Block) + alignment + count * bits / 8);
    auto* block = static_cast<Block*>(whole.start);
    if (!block) return PyErr_NoMemory();
    block->bytes = whole.bytes;
    std::copy_n(shape, dimensions, block->shape);
    for (int64_t i = dimensions, stride = 1; i--; stride *= shape[i]) block->strides[i] = stride;
    *memory = reinterpret_cast<char*>(block + 1);
    *memory += -reinterpret_cast<uintptr_t>(*memory) % alignment;
    block->managed = {1, 0, nullptr, release, 0,
                      {*memory, kCpu, 0, dimensions, kFloat, uint8_t(bits), 1, block->shape,
                       block->strides, 0}};
    PyObject* tensor = nullptr;
    return table_->adopt(&block->managed, &tensor) ? nullptr : tensor;
  }

 private:
  // The entries follow it.
  struct Block {
    Managed managed;
    int64_t shape[kMostDimensions], strides[kMostDimensions];
    size_t bytes;
  };

  static void release(Managed* block) { spares_.give({block, reinterpret_cast<Block*>(block)->bytes}); }

  static inline Spares spares_;
  PyObject* type_ = nullptr;
  const ExchangeTable* table_ = nullptr;
};

}  // namespace
