/* The paper's chain on the paper's model, written for the compiler to vectorise. */
#include <math.h>

void run_chain(int dim, int steps, const float *restrict x, const float *restrict y,
               float variance, float nugget, const int *restrict indices,
               const float *restrict normals, float *restrict values) {
  const float scale = 1 / sqrtf(variance + nugget);
  for (int step = 0; step < steps; step++) {
    const int i = indices[step];
    const float size = (normals[step] - values[i] * scale) * scale;
    const float xi = x[i], yi = y[i], weight = size * variance;
    for (int j = 0; j < dim; j++) {
      const float dx = x[j] - xi, dy = y[j] - yi;
      values[j] += weight * expf(-sqrtf(dx * dx + dy * dy));
    }
    values[i] += size * nugget;
  }
}
