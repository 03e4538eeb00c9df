// Keeps the memory of some large results for the next ones. `free` would soon give it back to the
// system, and touching new pages can take longer than a whole solve of small pairs.

#pragma once

#include <algorithm>
#include <atomic>
#include <cstdlib>

namespace {

class Spares {
 public:
  struct Memory {
    void* start;
    size_t bytes;
  };

  // The last one given that has room, which is the likeliest to be in the cache. Null if all fails.
  Memory take(size_t bytes) {
    Memory found = {nullptr, bytes};
    if (is_kept(bytes) && enter()) {
      int i = count_;
      while (i-- && !(bytes <= kept_[i].bytes && kept_[i].bytes <= 2 * bytes)) continue;
      if (i >= 0) found = remove(i);
      leave();
    }
    return found.start ? found : Memory{std::malloc(bytes), bytes};
  }

  void give(Memory memory) {
    if (!is_kept(memory.bytes) || !enter()) return std::free(memory.start);
    while (count_ == kMostBlocks || total_ + memory.bytes > kMostBytes) std::free(remove(0).start);
    kept_[count_++] = memory, total_ += memory.bytes;
    leave();
  }

 private:
  static constexpr size_t kFewestBytes = 1 << 16, kMostBytes = 1 << 25;
  static constexpr int kMostBlocks = 32;

  Memory kept_[kMostBlocks];  // the oldest first
  int count_ = 0;
  size_t total_ = 0;
  std::atomic<bool> is_busy_{false};

  static bool is_kept(size_t bytes) { return kFewestBytes <= bytes && bytes <= kMostBytes / 4; }

  // Any thread may drop a tensor. None waits here, so that a forked child cannot hang.
  bool enter() { return !is_busy_.exchange(true, std::memory_order_acquire); }
  void leave() { is_busy_.store(false, std::memory_order_release); }

  Memory remove(int i) {
    const Memory memory = kept_[i];
    std::copy(kept_ + i + 1, kept_ + count_--, kept_ + i), total_ -= memory.bytes;
    return memory;
  }
};

}  // namespace
