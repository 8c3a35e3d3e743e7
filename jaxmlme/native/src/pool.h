// A workspace on XLA's thread pool, whose memory is kept from one call to the next.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <mutex>
#include <new>
#include <thread>
#include <vector>

#include "workspace.h"
#include "xla/ffi/api/ffi.h"

namespace jaxmlme {

class PoolWorkspace final : public Workspace {
 public:
  explicit PoolWorkspace(xla::ffi::ThreadPool pool) : pool_(pool) {
    const std::lock_guard<std::mutex> hold(shelf().lock);
    if (shelf().spare.empty()) return;
    blocks_ = std::move(shelf().spare.back());
    shelf().spare.pop_back();
  }

  ~PoolWorkspace() {
    std::size_t held = 0;
    for (const Block& block : blocks_) held += block.size;
    const std::lock_guard<std::mutex> hold(shelf().lock);
    if (held <= kMostKept) shelf().spare.push_back(std::move(blocks_));
  }

  int parts(double operations, Index most, double bytes_each) override {
    const double wanted =
        std::min({operations / kLeastOperations, 1. * most, kMostScratch / (1 + bytes_each)});
    return wanted < 2 ? 1 : std::clamp<std::int64_t>(pool_.num_threads(), 1, wanted);
  }

 private:
  static constexpr double kLeastOperations = 1e6;    // a smaller part is done before a thread wakes
  static constexpr double kMostScratch = 1 << 30;    // bytes, over all threads
  static constexpr std::size_t kMostKept = 1 << 28;  // fresh pages cost as much as a small kernel

  struct alignas(64) Line {
    char bytes[64];
  };
  struct Block {
    std::unique_ptr<Line[]> lines;
    std::size_t size = 0;
  };
  struct Shelf {
    std::mutex lock;
    std::vector<std::vector<Block>> spare;
  };

  static Shelf& shelf() {
    static Shelf* const only = new Shelf;  // never freed, as a kernel may be running at exit
    return *only;
  }

  void* take_bytes(std::size_t size) override {
    if (taken_ == blocks_.size()) blocks_.emplace_back();
    Block& block = blocks_[taken_++];
    if (block.size <= size) {
      block = {};
      block.lines.reset(new Line[size / sizeof(Line) + 1]);
      block.size = size + 1;
    }
    return block.lines.get();
  }

  // The caller takes parts too, and waits only for those that have begun. So a busy pool cannot
  // block it, and a helper that starts late finds nothing to do.
  void spread(int count, void (*call)(const void*, int), const void* task) override {
    struct Tally {
      std::atomic<int> begun{0}, ended{0};
    };
    const auto tally = std::make_shared<Tally>();
    const auto work = [=] {
      for (int part; (part = tally->begun++) < count; ++tally->ended) call(task, part);
    };
    for (int helper = 1; helper < count; ++helper) pool_.Schedule([work] { work(); });
    work();
    while (tally->ended < count) std::this_thread::yield();
  }

  xla::ffi::ThreadPool pool_;
  std::vector<Block> blocks_;
  std::size_t taken_ = 0;
};

}  // namespace jaxmlme
