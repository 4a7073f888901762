// Threads and scratch memory.
#pragma once
#include <atomic>
#include <cstdlib>
#include <memory>
#include <new>
#include <thread>
#include <vector>
#ifdef _OPENMP
#include <omp.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "matmul.h"

// Fresh memory costs a fault for each page, which can rival the arithmetic. Huge pages need 512 times fewer.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
    constexpr uintptr_t HUGE_PAGE = 2 << 20;
    uintptr_t begin = ((uintptr_t)data + HUGE_PAGE - 1) & -HUGE_PAGE, end = ((uintptr_t)data + bytes) & -HUGE_PAGE;
    if (begin < end) madvise((void*)begin, end - begin, MADV_HUGEPAGE);
#endif
}

// An uninitialised matrix. All are made before the threads start, so running out of memory throws in the caller.
class Scratch : public Rows {
    std::unique_ptr<float, void (*)(void*)> memory_{nullptr, std::free};

public:
    Scratch(Index rows, Index columns) : Rows{nullptr, padded(columns)} {
        Index bytes;
        if (__builtin_mul_overflow(std::max<Index>(rows, 1), stride * Index(sizeof(float)), &bytes))
            throw std::bad_alloc();
        memory_.reset(data = (float*)std::aligned_alloc(64, ceil_div(bytes, 64) * 64));
        if (!data) throw std::bad_alloc();
        prefer_huge_pages(data, bytes);
    }
};

// Calls work(task, next, thread) once for each task. `next` is the task that this thread expects to take next, or −1.
// With OpenMP these are torch's own threads.
template <class Work>
void parallel_for(Index tasks, int threads, Work work) {
    struct alignas(64) Counter {
        std::atomic<Index> taken{0};
    };
    std::vector<Counter> counters(threads);
    // Each thread has one run of tasks, since neighbours share memory. Then it helps the others, to finish together.
    auto run = [&](int thread) {
        for (Index turn = 0; turn < threads; turn++) {
            const Index owner = (thread + turn) % threads;
            const Index first = tasks * owner / threads, end = tasks * (owner + 1) / threads;
            for (Index task; (task = first + counters[owner].taken++) < end;)
                work(task, task + 1 < end ? task + 1 : -1, thread);
        }
    };
#ifdef _OPENMP
#pragma omp parallel num_threads(threads)
    run(omp_get_thread_num());
#else
    std::vector<std::thread> helpers;
    try {
        for (int thread = 1; thread < std::min<Index>(threads, tasks); thread++) helpers.emplace_back(run, thread);
    } catch (const std::exception&) {  // the threads that did start take all the tasks
    }
    run(0);
    for (auto& helper : helpers) helper.join();
#endif
}

// One T for each thread.
template <class T, class... Arguments>
std::vector<T> per_thread(int threads, const Arguments&... arguments) {
    std::vector<T> all;
    all.reserve(threads);
    for (int thread = 0; thread < threads; thread++) all.emplace_back(arguments...);
    return all;
}
