// The C interface. It needs no torch headers, and setup.py builds it once for each instruction set.
// Tensors are dense, and channels-last unless the call says otherwise; the Python side has checked their shapes and
// types.
#include "gradients.h"
#include "layer.h"
#include "route.h"
#include "weight_gradient.h"

namespace {

enum Status { OK = 0, OUT_OF_MEMORY = 1, BAD_ROUTE = 2 };

template <class Work>
int status_of(Work work) {
    try {
        work();
        return OK;
    } catch (const std::out_of_range&) {
        return BAD_ROUTE;
    } catch (const std::exception&) {
        return OUT_OF_MEMORY;
    }
}

template <class Description, class Work>
int dispatch(const Description& call, Work work) {
    return status_of([&] { call.bfloat16 ? work(BFloat16{}) : work(float{}); });
}

}  // namespace

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT int gpa_route(const Call* call, const void* q, const void* k, const bool* mask, int64_t* routes) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        Router<T>(*call, (const T*)q, (const T*)k, mask).run(routes);
    });
}

EXPORT int gpa_forward(const Call* call, const void* q, const void* k, const void* v, const int64_t* routes,
                       const bool* mask, void* out) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        Attention<T>(*call, (const T*)q, (const T*)k, (const T*)v, routes, mask).forward((T*)out);
    });
}

EXPORT int gpa_backward(const Call* call, const void* q, const void* k, const void* v, const int64_t* routes,
                        const bool* mask, const void* d_out, void* d_q, float* d_k, float* d_v) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        Gradients<T>(*call, (const T*)q, (const T*)k, (const T*)v, routes, mask, (const T*)d_out, (T*)d_q, d_k, d_v)
            .run();
    });
}

EXPORT int gpa_weight_gradient(const Convolution* call, const void* x, const void* d_out, float* result) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        weight_gradient(*call, (const T*)x, (const T*)d_out, result);
    });
}

EXPORT int gpa_layer_forward(const Layer* call, const float* x, const float* weight, const float* bias,
                             const float* modulation, float* out) {
    return status_of([&] { layer_forward(*call, {x, weight, bias, modulation}, out); });
}

EXPORT int gpa_layer_backward(const Layer* call, const float* x, const float* weight, const float* bias,
                              const float* modulation, const float* out, const float* d_out, float* d_x,
                              float* d_weight, float* d_bias, float* d_modulation) {
    return status_of([&] {
        layer_backward(*call, {x, weight, bias, modulation}, out, d_out, {d_x, d_weight, d_bias, d_modulation});
    });
}

EXPORT int gpa_binomial_filter(const Layer* call, const float* x, float* out) {
    return status_of([&] { binomial_filter(*call, x, {}, out); });
}
