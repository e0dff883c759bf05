// Pools of workspaces. Each call borrows one and gives it back, so that repeated calls allocate no memory
// and several threads can call at once.
//
// A workspace is made for one likelihood, but a fit may have hundreds of those. So all pools share one budget
// for each thread. When a workspace grows beyond it, those of other likelihoods are freed, the least recently
// used first. Thread-local storage would not do, because the threads of parallel.hpp end with their call.
//
// There is no lock, because a process forked while another thread held it could never take it again.
#pragma once

#include <atomic>
#include <cstddef>
#include <memory>

namespace macroir {

// Its destructor must not read its likelihood, which may be dying on another thread.
class Workspace {
 public:
  Workspace() = default;
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  virtual ~Workspace();

  // Roughly how much memory it holds now. This is asked after every call, and so must be quick.
  virtual std::size_t bytes() const = 0;

  // A new workspace may take arrays from another likelihood's that is about to be freed, without reading that
  // likelihood.
  virtual void inherit(Workspace&) {}

 private:
  friend class WorkspacePool;
  std::size_t counted_ = 0;  // against the budget
};

// What Pool does for every type of workspace.
class WorkspacePool {
 public:
  struct Place;  // where one idle workspace waits

  // Pools with the same owner never free each other's workspaces, since one evaluation may use them all.
  explicit WorkspacePool(const void* owner) : owner_(owner) {}
  ~WorkspacePool();

 protected:
  struct GiveBack {
    WorkspacePool* pool;
    void operator()(Workspace* workspace) const { pool->give_back(workspace); }
  };

  Workspace* take_idle();                  // null if there is none
  std::unique_ptr<Workspace> make_room();  // returns the workspace that a new one replaces, if any
  static Workspace* lend(Workspace*);

 private:
  void give_back(Workspace*) noexcept;
  void keep(std::unique_ptr<Workspace>);

  const void* owner_;
  std::atomic<Place*> places_{nullptr};
};

template <class T>
class Pool : WorkspacePool {
 public:
  using Loan = std::unique_ptr<T, GiveBack>;
  using WorkspacePool::WorkspacePool;

  template <class Make>
  Loan borrow(const Make& make) {
    if (Workspace* idle = take_idle()) return Loan(static_cast<T*>(lend(idle)), {this});
    const std::unique_ptr<Workspace> replaced = make_room();
    Loan loan(static_cast<T*>(lend(make().release())), {this});
    if (replaced) loan->inherit(*replaced);
    return loan;
  }
};

}  // namespace macroir
