// Shares a call's problems among the OpenMP threads that torch has loaded. Threads of our own would
// have to compete with those, which spin for a while after each of torch's operations.

#pragma once

#include <dlfcn.h>

#include <algorithm>
#include <atomic>
#include <cstddef>

namespace {

void (*in_parallel)(void (*)(void*), void*, unsigned, unsigned);
int (*thread_number)();

// Leaves `in_parallel` null where torch has no such threads.
void find_threads() {
  thread_number = reinterpret_cast<int (*)()>(dlsym(RTLD_DEFAULT, "omp_get_thread_num"));
  void* entrance = thread_number ? dlsym(RTLD_DEFAULT, "GOMP_parallel") : nullptr;
  in_parallel = reinterpret_cast<decltype(in_parallel)>(entrance);
}

// Each thread begins with its own stretch of the chunks, the same in every call, so that their
// memory stays in its cache. Then it helps the others.
class Chunks {
 public:
  static constexpr int kMostThreads = 64;

  void deal(size_t chunks, int threads) {
    threads_ = threads;
    for (int k = 0; k < threads; k++) {
      stretches_[k].next = chunks * k / threads, stretches_[k].end = chunks * (k + 1) / threads;
    }
  }

  template <class Work>
  void work_through(Work work) {
    const int own = threads_ > 1 ? thread_number() : 0;
    for (int k = 0; k < threads_; k++) {
      Stretch& stretch = stretches_[(own + k) % threads_];
      for (size_t chunk; (chunk = stretch.next++) < stretch.end;) work(chunk);
    }
  }

 private:
  struct alignas(64) Stretch {
    std::atomic<size_t> next;
    size_t end;
  } stretches_[kMostThreads];
  int threads_ = 0;
};

}  // namespace
