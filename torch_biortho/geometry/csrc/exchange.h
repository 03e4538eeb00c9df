// A look at a tensor's memory through DLPack's C exchange table, which newer torch versions offer.
// It takes a tenth of the time of `tensor.numpy()`, the way that serves every version and layout.

#pragma once

#include <Python.h>

#include <cstdint>

namespace {

// The layouts of DLPack 1.x.
struct Description {
  char* data;
  int32_t device_type, device_index, dimensions;
  uint8_t kind, bits;
  uint16_t lanes;
  int64_t *shape, *strides;
  uint64_t offset;
};

struct ExchangeTable {
  uint32_t major, minor;
  void* unused[4];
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
    if (table && table->major == 1 && table->describe) type_ = tensor_type, table_ = table;
    PyErr_Clear();
    Py_XDECREF(capsule);
  }

  // Empty, unless the object is a contiguous CPU tensor with real entries.
  Contents look_at(PyObject* object) const {
    constexpr int kCpu = 1, kFloat = 2;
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

 private:
  PyObject* type_ = nullptr;
  const ExchangeTable* table_ = nullptr;
};

}  // namespace
