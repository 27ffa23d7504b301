// Photon transport; backend/transport.py has the rules, and cpu/photons.py the same steps. A thread follows one photon
// at a time, in single precision. Tallies are integers, so their atomic additions give one sum in any order.

#define MOST_WAVELENGTHS 16
#define FULL_WEIGHT 16777216.0f
#define FAINT 0.01f
#define SPARED 0.25f
#define HALVINGS 10
#define MASK_EXIT 6

// A fixed count lets the compiler keep each wavelength's numbers in registers.
#define EACH_WAVELENGTH(w) _Pragma("unroll") for (int w = 0; w < MOST_WAVELENGTHS; ++w) if (w < wavelengths)

typedef unsigned long long Bits;

// Blackman and Vigna's xoshiro128+, seeded by SplitMix64.
struct Generator {
    unsigned a, b, c, d;

    __device__ static Bits hashed(Bits value) {
        value *= 0x9E3779B97F4A7C15ull;
        value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ull;
        value = (value ^ (value >> 27)) * 0x94D049BB133111EBull;
        return value ^ (value >> 31);
    }

    __device__ void start(Index seed, Index photon) {
        const Bits low = hashed(seed + 2 * photon + 1), high = hashed(seed + 2 * photon + 2);
        a = (unsigned)low, b = (unsigned)(low >> 32), c = (unsigned)high, d = (unsigned)(high >> 32);
    }

    __device__ float uniform() {
        const unsigned top_bits = (a + d) >> 9, shifted = b << 9;
        c ^= a, d ^= b, b ^= c, a ^= d, c ^= shifted, d = d << 11 | d >> 21;
        return (top_bits + 0.5f) / 8388608.0f;
    }
};

struct Vector {
    float x, y, z;

    __device__ Vector operator+(Vector v) const { return {x + v.x, y + v.y, z + v.z}; }
    __device__ Vector operator*(Vector v) const { return {x * v.x, y * v.y, z * v.z}; }
    __device__ Vector operator*(float factor) const { return {x * factor, y * factor, z * factor}; }
    __device__ float dot(Vector v) const { return x * v.x + y * v.y + z * v.z; }
    __device__ float along(int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
};

struct Box {
    int n0, n1, n2;

    __device__ static float within(float place, int count) { return fminf(fmaxf(place, 0.5f), count - 0.5f); }
    __device__ Vector nearest(Vector p) const { return {within(p.x, n0), within(p.y, n1), within(p.z, n2)}; }
    __device__ Index voxel(Vector p) const { return p = nearest(p), ((Index)p.x * n1 + (Index)p.y) * n2 + (Index)p.z; }

    __device__ bool holds(Vector p) const {
        const Vector q = nearest(p);
        return q.x == p.x && q.y == p.y && q.z == p.z;
    }
};

__device__ inline float henyey_greenstein(float number, float g) {
    const float even = 2 * number - 1, inverse = 1 / (1 + g * even);
    return inverse * (even + g + 0.5f * g * (1 - g * g) * (1 - even * even) * inverse);
}

__device__ inline Vector deflected(Vector d, float cosine, float number) {
    const float sine = sqrtf(fmaxf(1 - cosine * cosine, 0)), half_turns = 2 * number - 1;
    const float sign = d.z >= 0 ? 1 : -1, slope = -1 / (sign + d.z);
    const Vector first = {1 + sign * d.x * d.x * slope, sign * d.x * d.y * slope, -sign * d.x};
    const Vector second = {d.x * d.y * slope, sign + d.y * d.y * slope, -d.y};
    d = d * cosine + first * (sine * cospif(half_turns)) + second * (sine * sinpif(half_turns));
    return d * (1.5f - 0.5f * d.dot(d));
}

__device__ inline float reflectance(float cosine, float index) {
    const float outer = sqrtf(fmaxf(1 - index * index * (1 - cosine * cosine), 0));
    const float parallel = (index * outer - cosine) / (index * outer + cosine);
    const float perpendicular = (index * cosine - outer) / (index * cosine + outer);
    return 0.5f * (parallel * parallel + perpendicular * perpendicular);
}

// Moves a photon back along its flight to where it was last in the tissue, and returns the exit by which it left.
__device__ inline int back_to_surface(Vector& place, Vector stride, float flown, Box box, const float* optics, int row) {
    const Vector beyond = place + box.nearest(place) * -1;
    float back = 0;
    int exit = MASK_EXIT;
    for (int axis = 0; axis < 3; ++axis)
        if (beyond.along(axis) != 0 && beyond.along(axis) / stride.along(axis) >= back)
            back = beyond.along(axis) / stride.along(axis), exit = 2 * axis + (beyond.along(axis) > 0);
    if (optics[box.voxel(place + stride * -back) * row] < 0) {
        float outside = back;
        back = flown, exit = MASK_EXIT;
        for (int halving = 0; halving < HALVINGS; ++halving) {
            const float middle = 0.5f * (back + outside);
            if (optics[box.voxel(place + stride * -middle) * row] < 0) outside = middle;
            else back = middle;
        }
    }
    place = box.nearest(place + stride * -back);
    return exit;
}

__device__ inline Vector outward_normal(int exit, const float* normals, Index voxel) {
    if (exit == MASK_EXIT) return {normals[3 * voxel], normals[3 * voxel + 1], normals[3 * voxel + 2]};
    return Vector{(float)(exit / 2 == 0), (float)(exit / 2 == 1), (float)(exit / 2 == 2)} * (exit % 2 ? 1 : -1);
}

__device__ inline int emitter_of(Index photon, const Index* ends, int emitters) {
    int low = 0, high = emitters - 1;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (photon < ends[middle]) high = middle;
        else low = middle + 1;
    }
    return low;
}

__device__ inline void count_in(Index* total, float weight) { atomicAdd((Bits*)total, (Bits)(weight * FULL_WEIGHT + 0.5f)); }

__global__ void follow_photons(const float* optics, const float* normals, const float* table, const Index* ends,
                               Index* tally, Index* escapes, int n0, int n1, int n2, float flight0, float flight1,
                               float flight2, float anisotropy, float index, int wavelengths, int emitters, Index first,
                               Index count, Index seed) {
    const Box box = {n0, n1, n2};
    const Vector flight = {flight0, flight1, flight2};
    const int row = 2 * wavelengths;
    Index next = first + (Index)blockIdx.x * blockDim.x + threadIdx.x;
    Generator random = {};
    Vector place = {}, direction = {};
    float weight[MOST_WAVELENGTHS] = {}, odds[MOST_WAVELENGTHS] = {};
    int leader = 0;
    // One loop for all of a thread's photons, so that it starts the next while its neighbours are still in flight.
    for (bool flying = false; flying || next < first + count;) {
        if (!flying) {
            const float* emitter = table + 10 * (Index)emitter_of(next, ends, emitters);
            random.start(seed, next);
            place.x = emitter[0] + random.uniform() * emitter[3];
            place.y = emitter[1] + random.uniform() * emitter[4];
            place.z = emitter[2] + random.uniform() * emitter[5];
            const float tilt = random.uniform(), azimuth = random.uniform();
            direction = {emitter[6], emitter[7], emitter[8]};
            if (emitter[9] != 0) direction = deflected(direction, sqrtf(tilt), azimuth);
            EACH_WAVELENGTH(w) weight[w] = odds[w] = 1;
            leader = (int)(next % wavelengths), next += (Index)gridDim.x * blockDim.x, flying = true;
        }
        const float flown = -logf(random.uniform()), for_event = random.uniform(), for_deflection = random.uniform();
        const float for_azimuth = random.uniform(), for_roulette = random.uniform();
        float heaviest = 0;
        EACH_WAVELENGTH(w) heaviest = fmaxf(heaviest, weight[w]);
        if (heaviest < FAINT) {
            EACH_WAVELENGTH(w) weight[w] /= SPARED;
            if (!(flying = for_roulette < SPARED)) continue;
        }
        place = place + flight * direction * flown;
        const Index voxel = box.voxel(place);
        const float* here = optics + voxel * row;
        if (!box.holds(place) || here[0] < 0) {
            const int exit = back_to_surface(place, flight * direction, flown, box, optics, row);
            if (index != 1) {
                const Vector normal = outward_normal(exit, normals, box.voxel(place));
                const float cosine = normal.dot(direction);
                if (cosine <= 0) {
                    place = (place + Vector{floorf(place.x) + 0.5f, floorf(place.y) + 0.5f, floorf(place.z) + 0.5f}) * 0.5f;
                    continue;
                }
                if (for_event < reflectance(cosine, index)) {
                    direction = direction + normal * (-2 * cosine);
                    continue;
                }
            }
            EACH_WAVELENGTH(w) count_in(escapes + exit * wavelengths + w, weight[w] * odds[w]);
            flying = false;
            continue;
        }
        const bool scatters = for_event < here[2 * leader + 1];
        float total_odds = 0;
        EACH_WAVELENGTH(w) {
            count_in(tally + voxel * wavelengths + w, weight[w] * odds[w]);
            weight[w] *= here[2 * w];
            odds[w] *= scatters ? here[2 * w + 1] : 1 - here[2 * w + 1];
            total_odds += odds[w];
        }
        EACH_WAVELENGTH(w) odds[w] *= wavelengths / total_odds;
        if (scatters) direction = deflected(direction, henyey_greenstein(for_deflection, anisotropy), for_azimuth);
    }
}
