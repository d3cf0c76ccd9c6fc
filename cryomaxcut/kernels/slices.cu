// The GPU's gather and scatter of central slices: see slices.py for the grids, and gpu.py for the callers.
// A thread has one float of a voxel for one pixel of one image, so that neighbouring threads meet neighbouring memory.

struct Place {
    long long cell;   // the offset of the thread's float in the first voxel of its cell, in the first block
    long long dy, dz; // to the next row and plane
    long long image;
    int pixel, part;  // `part` counts the floats of a voxel
    float x, y, z;    // the fractions within the cell
    float factor;     // the pixel's weight, negated for the imaginary part of a Friedel mate
};

__device__ Place locate(long long thread, const float* points, const float* rotations, const float* weights,
                        int pixels, int side, int width) {
    Place at;
    at.part = thread % width;
    at.pixel = thread / width % pixels;
    at.image = thread / width / pixels;
    const float* r = rotations + 9 * at.image;
    const float u = points[at.pixel], v = points[pixels + at.pixel], centre = side / 2;
    const float sign = r[0] * u + r[1] * v < 0 ? -1.0f : 1.0f;
    const float x = sign * (r[0] * u + r[1] * v);
    const float y = sign * (r[3] * u + r[4] * v) + centre, z = sign * (r[6] * u + r[7] * v) + centre;
    const int ix = (int)x, iy = (int)y, iz = (int)z;
    at.dy = (long long)(side / 2 + 1) * width;
    at.dz = side * at.dy;
    at.cell = iz * at.dz + iy * at.dy + ix * width + at.part;
    at.x = x - ix, at.y = y - iy, at.z = z - iz;
    at.factor = weights[thread / width] * (at.part % 2 ? sign : 1.0f);
    return at;
}

__device__ long long offset_of(const Place& at, int corner, int width) {
    return at.cell + (corner & 1) * width + (corner >> 1 & 1) * at.dy + (corner >> 2) * at.dz;
}

__device__ float share_of(const Place& at, int corner) {
    return (corner & 1 ? at.x : 1 - at.x) * (corner & 2 ? at.y : 1 - at.y) * (corner & 4 ? at.z : 1 - at.z);
}

// `slices` is (images, rows, pixels) complex, and its first `lanes` rows are those of the grid's volumes.
// `weights` is (images, pixels), and `width` counts the floats of a voxel.
extern "C" __global__ void gather(const float* grid, const float* points, const float* rotations, const float* weights,
                                  float* slices, long long threads, int pixels, int lanes, int rows, int side, int width) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= threads) return;
    const Place at = locate(thread, points, rotations, weights, pixels, side, width);
    for (int part = at.part; part < 2 * lanes; part += width, grid += side * at.dz) {
        float value = 0;
        for (int corner = 0; corner < 8; corner++) value += share_of(at, corner) * grid[offset_of(at, corner, width)];
        slices[((at.image * rows + part / 2) * pixels + at.pixel) * 2 + part % 2] = value * at.factor;
    }
}

// The adjoint of `gather`.
extern "C" __global__ void scatter(float* grid, const float* points, const float* rotations, const float* weights,
                                   const float* slices, long long threads, int pixels, int lanes, int rows, int side, int width) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= threads) return;
    const Place at = locate(thread, points, rotations, weights, pixels, side, width);
    for (int part = at.part; part < 2 * lanes; part += width, grid += side * at.dz) {
        const float value = slices[((at.image * rows + part / 2) * pixels + at.pixel) * 2 + part % 2] * at.factor;
        if (value == 0) continue;
        for (int corner = 0; corner < 8; corner++) atomicAdd(grid + offset_of(at, corner, width), share_of(at, corner) * value);
    }
}
