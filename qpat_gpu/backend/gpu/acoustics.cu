// The projection onto bins of travel time, and its transpose; see cpu/acoustics.py. Both gather, so neither needs an
// atomic addition, and runs repeat exactly.

#define PATH 17

// One detector's view of one line of nodes.
template <typename T>
struct Line {
    T across, depth, constant, linear, square, step, even, ahead, along;

    __device__ Line(const T* path, const T* steps, int i, int j) {
        const T x = i * steps[0], y = j * steps[1];
        across = (x - path[0]) * (x - path[0]) + (y - path[1]) * (y - path[1]);
        constant = path[3] + x * (path[4] + x * path[7] + y * path[10]) + y * (path[5] + y * path[8]);
        linear = path[6] + x * path[11] + y * path[12];
        depth = path[2], square = path[9], step = steps[2];
        even = path[13], ahead = (x - path[0]) * path[14] + (y - path[1]) * path[15], along = path[16];
    }

    __device__ T detour(T z) const { return constant + z * (linear + z * square); }

    // The node's arrival, and its weight, which is zero if it arrives outside the bins.
    __device__ T arrival(int k, int is_long, int bins, T& weight) const {
        const T z = k * step, distance = sqrt(across + (z - depth) * (z - depth)), time = distance + detour(z);
        const T spread = distance > step ? distance : step;
        const T sensitivity = even + (ahead + (z - depth) * along) / spread;
        weight = time >= 0 && time < bins - 1 ? sensitivity / (is_long ? sqrt(spread) : spread) : 0;
        return time;
    }
};

template <typename T>
__device__ inline int node_within(T place, int count) {
    return place < 0 ? 0 : place > count ? count : (int)place;
}

// A thread owns one bin of one detector. On each line it visits the two stretches that lie near the bin's sphere.
template <typename T>
__global__ void project(const T* paths, const T* steps, int is_long, const T* images, T* out, int detectors, int bins,
                        int n0, int n1, int n2) {
    const Index outputs = (Index)detectors * bins;
    images += blockIdx.y * ((Index)n0 * n1 * n2);
    EACH_NODE(output, outputs) {
        const int bin = (int)(output % bins);
        T total = 0;
        for (int row = 0; row < n0 * n1; ++row) {
            const Line<T> line(paths + output / bins * PATH, steps, row / n1, row % n1);
            const T length = (n2 - 1) * line.step, middle = line.detour(length / 2);
            const T tilt = (line.detour(length) - line.detour(0)) / 2, bend = line.square * length * length / 4;
            const T slack = (T)1.01 + (tilt < 0 ? -tilt : tilt) + (bend < 0 ? -bend : bend);
            const T outer = bin - middle + slack, inner = bin - middle - slack;
            if (outer < 0 || outer * outer < line.across) continue;
            const T far = sqrt(outer * outer - line.across);
            const T near = inner > 0 && inner * inner > line.across ? sqrt(inner * inner - line.across) : 0;
            int k = 0;
            for (int side = 0; side < 2; ++side) {
                const int first = node_within((line.depth + (side ? near : -far)) / line.step, n2);
                const int end = node_within((line.depth + (side ? far : -near)) / line.step + 1, n2);
                for (k = k > first ? k : first; k < end; ++k) {
                    T weight;
                    const T gap = line.arrival(k, is_long, bins, weight) - bin, part = 1 - (gap < 0 ? -gap : gap);
                    if (part > 0) total += part * weight * images[(Index)row * n2 + k];
                }
            }
        }
        out[blockIdx.y * outputs + output] = total;
    }
}

template <typename T>
__global__ void backproject(const T* paths, const T* steps, int is_long, const T* traces, T* out, int detectors, int bins,
                            int n0, int n1, int n2) {
    const Index nodes = (Index)n0 * n1 * n2;
    traces += blockIdx.y * ((Index)detectors * bins);
    EACH_NODE(node, nodes) {
        const int row = (int)node / n2, i = row / n1, j = row % n1, k = (int)node % n2;
        T total = 0;
        for (int detector = 0; detector < detectors; ++detector) {
            T weight;
            const T time = Line<T>(paths + detector * PATH, steps, i, j).arrival(k, is_long, bins, weight);
            if (weight == 0) continue;
            const T* trace = traces + (Index)detector * bins + (int)time;
            total += weight * (trace[0] + (time - (int)time) * (trace[1] - trace[0]));
        }
        out[blockIdx.y * nodes + node] = total;
    }
}
