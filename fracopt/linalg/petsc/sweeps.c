/* Passes over a rank's rows of A + shift·W, for WIDTH shifts at once. W is diagonal unless CONSISTENT.
 *
 * A block of vectors has one row a node and one column a shift, so the matrix is read once for all
 * of them. The rows of ghost nodes follow the rank's own.
 */
#include <stdint.h>

#if WIDTH == 1
typedef double Lanes;
#else
typedef double Lanes __attribute__((vector_size(8 * WIDTH), aligned(8)));
#endif

/* Rows are padded with zeros to whole chunks, since short loops of many lengths are mispredicted.
 * A matrix has chunks of CHUNK entries, and an interpolation of 3. */
typedef struct {
    const int32_t *starts, *columns;
    const double *values;
} Rows;

/* The couplings to ghost nodes count as upper ones. `mass` is W's diagonal, and norms are those of
 * the `lumped` mass. */
typedef struct {
    Rows lower, upper;
    const double *diagonal, *mass, *lumped, *lower_mass, *upper_mass;
} Matrix;

#define FOR_ENTRIES(k, rows, i, chunk)                                              \
    for (long first = (rows).starts[i]; first < (rows).starts[i + 1]; first += chunk) \
        _Pragma("GCC unroll 4") for (long k = first; k < first + chunk; k++)

#define ADD_CHUNKS(sum, rows, i, x, chunk) \
    FOR_ENTRIES(k, rows, i, chunk) sum += (rows).values[k] * (x)[(rows).columns[k]]

#define ADD_ROW(sum, rows, i, x) ADD_CHUNKS(sum, rows, i, x, CHUNK)
#if CONSISTENT
#define ADD_SHIFTED(sum, a, half, i, shifts, x) \
    FOR_ENTRIES(k, a.half, i, CHUNK)            \
    sum += (a.half.values[k] + a.half##_mass[k] * (shifts)) * (x)[a.half.columns[k]]
#define ADD_MASS(sum, a, half, i, x) \
    FOR_ENTRIES(k, a.half, i, CHUNK) sum += a.half##_mass[k] * (x)[a.half.columns[k]]
#else
#define ADD_SHIFTED(sum, a, half, i, shifts, x) ADD_ROW(sum, a.half, i, x)
#define ADD_MASS(sum, a, half, i, x)
#endif

#define DIAGONAL(a, i, shifts) ((a).diagonal[i] + (a).mass[i] * (shifts))

/* One Gauss-Seidel sweep, from x = 0. */
void sweep_forward(long n, const Matrix *matrix, const Lanes *shifts, const Lanes *b, Lanes *x)
{
    const Matrix a = *matrix;
    const Lanes alpha = *shifts;
    for (long i = 0; i < n; i++) {
        Lanes inverse = 1 / DIAGONAL(a, i, alpha), sum = -b[i];
        ADD_SHIFTED(sum, a, lower, i, alpha, x);
        x[i] = -sum * inverse;
    }
}

/* Add the residual of that sweep, which is -upper·x, to the coarse load. */
void restrict_residual(long n, const Matrix *matrix, const Lanes *shifts, const Rows *interpolation,
                       const Lanes *x, Lanes *coarse)
{
    const Matrix a = *matrix;
    const Rows p = *interpolation;
    const Lanes alpha = *shifts;
    for (long i = 0; i < n; i++) {
        Lanes sum = {0};
        ADD_SHIFTED(sum, a, upper, i, alpha, x);
        FOR_ENTRIES(k, p, i, 3) coarse[p.columns[k]] -= p.values[k] * sum;
    }
}

void interpolate(long n, const Rows *interpolation, const Lanes *coarse, Lanes *x)
{
    const Rows p = *interpolation;
    for (long i = 0; i < n; i++) {
        Lanes sum = x[i];
        ADD_CHUNKS(sum, p, i, coarse, 3);
        x[i] = sum;
    }
}

/* The sweep in the opposite order. It also gives b·x. */
void sweep_backward(long n, const Matrix *matrix, const Lanes *shifts, const Lanes *b, Lanes *x,
                    Lanes *product)
{
    const Matrix a = *matrix;
    Lanes alpha = *shifts, total = {0};
    for (long i = n - 1; i >= 0; i--) {
        Lanes inverse = 1 / DIAGONAL(a, i, alpha), sum = -b[i];
        ADD_SHIFTED(sum, a, lower, i, alpha, x);
        ADD_SHIFTED(sum, a, upper, i, alpha, x);
        x[i] = -sum * inverse;
        total += b[i] * x[i];
    }
    *product = total;
}

/* r = b - matrix·x. It also gives the sum of r²/mass. */
void residual(long n, const Matrix *matrix, const Lanes *shifts, const Lanes *x, Lanes *b_then_r,
              Lanes *square)
{
    const Matrix a = *matrix;
    Lanes alpha = *shifts, total = {0};
    for (long i = 0; i < n; i++) {
        Lanes sum = DIAGONAL(a, i, alpha) * x[i] - b_then_r[i];
        ADD_SHIFTED(sum, a, lower, i, alpha, x);
        ADD_SHIFTED(sum, a, upper, i, alpha, x);
        b_then_r[i] = -sum;
        total += sum * sum * (1 / a.lumped[i]);
    }
    *square = total;
}

/* Give every column the same values. */
void spread(long n, const double *values, Lanes *block)
{
    for (long i = 0; i < n; i++)
        block[i] = values[i] + (Lanes){0};
}

/* Each row of `both` gets that of A·x, and then that of W·x. */
void images(long n, const Matrix *matrix, const Lanes *x, Lanes *both)
{
    const Matrix a = *matrix;
    for (long i = 0; i < n; i++) {
        Lanes sum = a.diagonal[i] * x[i];
        ADD_ROW(sum, a.lower, i, x);
        ADD_ROW(sum, a.upper, i, x);
        both[2 * i] = sum;
        sum = a.mass[i] * x[i];
        ADD_MASS(sum, a, lower, i, x);
        ADD_MASS(sum, a, upper, i, x);
        both[2 * i + 1] = sum;
    }
}

/* CG's next direction p = z + beta·p with its image q. It also gives p·q and p's squared norm. */
void turn(long n, const Matrix *matrix, const Lanes *shifts, const Lanes *betas, const Lanes *z,
          Lanes *p, Lanes *q, Lanes *products)
{
    const Matrix a = *matrix;
    Lanes alpha = *shifts, beta = *betas, curvature = {0}, square = {0};
    for (long i = 0; i < n; i++) {
        Lanes image = DIAGONAL(a, i, alpha) * z[i], direction = z[i] + beta * p[i];
        ADD_SHIFTED(image, a, lower, i, alpha, z);
        ADD_SHIFTED(image, a, upper, i, alpha, z);
        p[i] = direction;
        q[i] = image += beta * q[i];
        curvature += direction * image;
        square += a.lumped[i] * direction * direction;
    }
    products[0] = curvature;
    products[1] = square;
}

/* CG's step. It also gives the sums of mass·x² and of r²/mass. */
void advance(long n, const Matrix *matrix, const Lanes *lengths, const Lanes *p, const Lanes *q,
             Lanes *x, Lanes *r, Lanes *squares)
{
    const double *mass = matrix->lumped;
    Lanes length = *lengths, solution = {0}, residual = {0};
    for (long i = 0; i < n; i++) {
        x[i] += length * p[i];
        r[i] -= length * q[i];
        solution += mass[i] * x[i] * x[i];
        residual += r[i] * r[i] * (1 / mass[i]);
    }
    squares[0] = solution;
    squares[1] = residual;
}

/* previous = (offset - slope·A/mass) current - previous, and total += coefficient·current. */
void chebyshev_step(long n, const Matrix *matrix, double offset, double slope, double coefficient,
                    const Lanes *current, Lanes *previous, Lanes *total)
{
    const Matrix a = *matrix;
    for (long i = 0; i < n; i++) {
        Lanes sum = a.diagonal[i] * current[i];
        ADD_ROW(sum, a.lower, i, current);
        ADD_ROW(sum, a.upper, i, current);
        previous[i] = offset * current[i] - slope / a.mass[i] * sum - previous[i];
        total[i] += coefficient * current[i];
    }
}

#if WIDTH == 1
/* y = the couplings times the steps of x from each node. It also sums |coupling|·step². */
void differences(long n, const Matrix *matrix, const double *x, double *y, double *squares)
{
    const Rows halves[2] = {matrix->lower, matrix->upper};
    double total = 0;
    for (long i = 0; i < n; i++) {
        double sum = 0;
        for (int h = 0; h < 2; h++)
            FOR_ENTRIES(k, halves[h], i, CHUNK) {
                double step = x[halves[h].columns[k]] - x[i], flux = halves[h].values[k] * step;
                sum += flux;
                total += __builtin_fabs(flux * step);
            }
        y[i] = sum;
    }
    *squares = total;
}
#endif
