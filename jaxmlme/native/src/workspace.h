// Scratch memory and threads for one call of a kernel.
#pragma once

#include <cstddef>

namespace jaxmlme {

using Index = std::ptrdiff_t;

class Workspace {
 public:
  // Uninitialised memory, aligned to a cache line. Only the calling thread may take it.
  template <class T>
  T* take(Index count) {
    return static_cast<T*>(take_bytes(sizeof(T) * count));
  }

  // How many parts to cut a job into, given its arithmetic and the memory that each part needs.
  // That depends on the job and the machine alone, so sums over the parts repeat exactly.
  virtual int parts(double operations, Index most, double bytes_each) = 0;

  // Call task(0), …, task(count − 1) side by side, and wait for them.
  template <class Task>
  void each(int count, const Task& task) {
    if (count == 1) return task(0);
    spread(count, [](const void* own, int part) { (*static_cast<const Task*>(own))(part); }, &task);
  }

 protected:
  ~Workspace() = default;
  virtual void* take_bytes(std::size_t size) = 0;
  virtual void spread(int count, void (*call)(const void*, int), const void* task) = 0;
};

}  // namespace jaxmlme
