// The fused vector updates of conjugate gradients. Their scalars are arrays on the device, one value per row.

template <typename T, typename X>
__global__ void dot(const T* x, const X* y, double* sums, Index nodes) {
    const Index row = blockIdx.y * nodes;
    double total = 0;
    EACH_NODE(i, nodes) total += (double)x[row + i] * y[row + i];
    store_block_sum(total, sums);
}

// x += step p, r -= step q and copy = scale r, with the sums of r r.
template <typename T, typename X>
__global__ void advance(const double* steps, const double* scales, const X* p, const T* q, T* x, T* r, X* copy,
                        double* sums, Index nodes) {
    const Index row = blockIdx.y * nodes;
    const double step = steps[blockIdx.y], scale = scales[blockIdx.y];
    double total = 0;
    EACH_NODE(i, nodes) {
        const double value = r[row + i] - step * q[row + i];
        x[row + i] += step * p[row + i];
        r[row + i] = value;
        copy[row + i] = scale * value;
        total += value * value;
    }
    store_block_sum(total, sums);
}

template <typename T>
__global__ void redirect(const double* ratios, const T* z, T* p, Index nodes) {
    const Index row = blockIdx.y * nodes;
    const T ratio = ratios[blockIdx.y];
    EACH_NODE(i, nodes) p[row + i] = z[row + i] + ratio * p[row + i];
}

// top / (bottom scale) for each row whose residual is still above its target, and zero for the others.
template <typename T>
__global__ void quotient(const T* top, const T* bottom, const T* scale, const T* residual, const T* target, T* out,
                         Index rows) {
    EACH_NODE(i, rows) out[i] = residual[i] > target[i] ? top[i] / (bottom[i] * scale[i] + 1e-300) : 0;
}
