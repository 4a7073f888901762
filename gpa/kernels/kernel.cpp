// The C interface. It needs no torch headers, and setup.py builds it once for each instruction set.
// Tensors are contiguous and channels-last; the Python side has checked their shapes and types.
#include "filter.h"
#include "gradients.h"
#include "route.h"
#include "weight_gradient.h"
#include "winograd.h"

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

EXPORT int gpa_route(const Call* call, const void* q, const void* k, int64_t* routes) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        Router<T>(*call, (const T*)q, (const T*)k).run(routes);
    });
}

EXPORT int gpa_forward(const Call* call, const void* q, const void* k, const void* v, const int64_t* routes,
                       void* out) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        Attention<T>(*call, (const T*)q, (const T*)k, (const T*)v, routes).forward((T*)out);
    });
}

EXPORT int gpa_backward(const Call* call, const void* q, const void* k, const void* v, const int64_t* routes,
                        const void* d_out, void* d_q, float* d_k, float* d_v) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        Attention<T> attention(*call, (const T*)q, (const T*)k, (const T*)v, routes);
        Gradients<T>(attention, (const T*)d_out, (T*)d_q, d_k, d_v).run();
    });
}

EXPORT int gpa_weight_gradient(const Convolution* call, const void* x, const void* d_out, float* result) {
    return dispatch(*call, [&](auto type) {
        using T = decltype(type);
        weight_gradient(*call, (const T*)x, (const T*)d_out, result);
    });
}

// In the rest, a bias or a table of factors may be null.
EXPORT int gpa_convolve(const Layer* call, const float* x, const float* weight, const float* modulation,
                        const float* demodulation, const float* bias, float* out) {
    const Layer& c = *call;
    auto convolve = !suits_winograd(c) ? direct_convolution
                    : c.transposed     ? winograd_convolution<FourRows>
                                       : winograd_convolution<TwoRows>;
    return status_of([&] {
        convolve(c, {x, modulation, c.height, c.width, c.inputs}, weight, {demodulation, bias}, out);
    });
}

EXPORT int gpa_filter(const Layer* call, const float* x, const float* factors, const float* bias, float* out) {
    return status_of([&] { binomial_filter(*call, x, {factors, bias}, out); });
}

EXPORT int gpa_activation_gradient(const Layer* call, const float* d_y, const float* y, const float* factors,
                                   float* d_x, float* sums) {
    return status_of([&] { activation_gradient(*call, d_y, y, factors, d_x, sums); });
}

EXPORT int gpa_narrow_weight_gradient(const Layer* call, const float* x, const float* x_factors, const float* d_out,
                                      const float* d_out_factors, float* result) {
    const Layer& c = *call;
    const Modulated windows{x, x_factors, c.height, c.width, c.inputs};
    const Modulated gradients{d_out, d_out_factors, c.out_height, c.out_width, c.outputs};
    auto differentiate = suits_winograd(c) ? winograd_weight_gradient : direct_weight_gradient;
    return status_of([&] { differentiate(c, windows, gradients, result); });
}
