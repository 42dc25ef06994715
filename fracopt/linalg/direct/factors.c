/* L·D·Lᵀ factors of A + shift·W, for WIDTH shifts at once, which is 1 or 4.
 *
 * They have one pattern, so a pass over it serves them all. L is stored by columns, without its
 * unit diagonal. A supernode is a run of columns that have the same rows below that run.
 */
#include <stdint.h>

typedef double Four __attribute__((vector_size(32), aligned(8)));
#if WIDTH == 4
typedef Four Lanes;
#else
typedef double Lanes;
#endif

#define INLINE static inline __attribute__((always_inline))
/* The rows of an update that are held in registers. As many entries beyond L's end may be read. */
#define ROWS (16 / WIDTH)
/* With a large shift L's entries decay until they are subnormal, and those are slow. */
#define NEGLIGIBLE 1e-120
/* How many entries a solve fetches ahead. */
#define AHEAD 256

/* One triangle of the matrices, by rows or by columns. */
typedef struct {
    const int32_t *starts, *indices;
    const double *stiffness, *mass;
} Triangle;

typedef struct {
    const int64_t *starts;
    const int32_t *rows;
} Pattern;

/* Row i of L reaches from each entry of the matrix's row up the elimination tree, as far as i.
 * This advances each column's end, and lists the rows too if there is room for them. */
void find_pattern(long n, const Triangle *by_rows, int32_t *parents, int32_t *seen_by,
                  int64_t *ends, int32_t *rows)
{
    for (long i = 0; i < n; i++) {
        parents[i] = -1;
        seen_by[i] = i;
        for (long k = by_rows->starts[i]; k < by_rows->starts[i + 1]; k++)
            for (long j = by_rows->indices[k]; seen_by[j] != i; j = parents[j]) {
                seen_by[j] = i;
                if (rows)
                    rows[ends[j]] = i;
                ends[j]++;
                if (parents[j] < 0)
                    parents[j] = i;
            }
    }
}

/* Return where a column has the rows that lie below the column `last` of its supernode. */
INLINE long below(const Pattern *l, long column, long last)
{
    return l->starts[column] + last - column;
}

/* Subtract what the finished columns first to last give to the column at `place` among the rows
 * below them, and to the next one if `pair`. Until a column is finished, `pivots` has its D. */
INLINE void update(const Pattern *l, long first, long last, long place, const int pair,
                   const int32_t *distance_to_end, Lanes *values, Lanes *pivots)
{
    const int32_t *rows = l->rows + l->starts[last];
    long count = l->starts[last + 1] - l->starts[last], width = last - first + 1;
    const Lanes *columns[WIDEST];
    Lanes scaled[WIDEST][2];
    for (long k = 0; k < width; k++) {
        columns[k] = values + below(l, first + k, last);
        for (int c = 0; c <= pair; c++)
            scaled[k][c] = columns[k][place + c] * pivots[first + k];
    }
    for (long top = place; top < count; top += ROWS) {
        union {
            Four fours[4];
            Lanes lanes[ROWS];
        } sums[2];
        Four a0 = {0}, a1 = {0}, a2 = {0}, a3 = {0}, b0 = {0}, b1 = {0}, b2 = {0}, b3 = {0};
        for (long k = 0; k < width; k++) {
            const Four *v = (const Four *)(columns[k] + top);
            Lanes a = scaled[k][0], b = scaled[k][pair];
            a0 += v[0] * a, a1 += v[1] * a, a2 += v[2] * a, a3 += v[3] * a;
            b0 += v[0] * b, b1 += v[1] * b, b2 += v[2] * b, b3 += v[3] * b;
        }
        sums[0].fours[0] = a0, sums[0].fours[1] = a1, sums[0].fours[2] = a2, sums[0].fours[3] = a3;
        sums[1].fours[0] = b0, sums[1].fours[1] = b1, sums[1].fours[2] = b2, sums[1].fours[3] = b3;
        long bottom = top + ROWS < count ? top + ROWS : count;
        for (int c = 0; c <= pair; c++) {
            long target = rows[place + c], p = top;
            Lanes *end = values + l->starts[target + 1];
            if (top == place) {
                pivots[target] -= sums[c].lanes[c];
                p += c + 1;
            }
            for (; p < bottom; p++)
                end[-distance_to_end[rows[p]]] -= sums[c].lanes[p - top];
        }
    }
}

/* Eliminate within a supernode, which has had all its updates. */
static void finish(const Pattern *l, long first, long last, Lanes *values, Lanes *pivots)
{
    for (long j = first; j <= last; j++) {
        Lanes *column = values + l->starts[j];
        long count = l->starts[j + 1] - l->starts[j];
        for (long k = first; k < j; k++) {
            const Lanes *earlier = values + below(l, k, j);
            Lanes scaled = earlier[-1] * pivots[k];
            pivots[j] -= earlier[-1] * scaled;
            for (long p = 0; p < count; p++)
                column[p] -= earlier[p] * scaled;
        }
        Lanes inverse = 1 / pivots[j];
        for (long p = 0; p < count; p++) {
            Lanes entry = column[p] * inverse;
#if WIDTH == 4
            __typeof__(entry > 0) tiny = (entry < NEGLIGIBLE) & (entry > -NEGLIGIBLE);
            column[p] = (Lanes)((__typeof__(tiny))entry & ~tiny);
#else
            column[p] = entry < NEGLIGIBLE && entry > -NEGLIGIBLE ? 0 : entry;
#endif
        }
    }
}

/* Factor the sum of some matrices, given by columns. Each supernode in turn collects the updates of
 * earlier ones, which wait in its list.
 * `values` and `pivots` come as zeros, and `work` as 4n times -1. `pivots` end as inverses. */
void factor(long n, const Pattern *l, const int32_t *supernodes, long count, const Triangle *terms,
            const Lanes *shifts, int32_t *work, Lanes *values, Lanes *pivots)
{
    int32_t *distance_to_end = work, *waiting_at = work + n;
    int32_t *next_waiting = work + 2 * n, *next_place = work + 3 * n;
    for (long s = 0; supernodes[s] < n; s++) {
        long first = supernodes[s], last = supernodes[s + 1] - 1;
        for (long k = l->starts[first]; k < l->starts[first + 1]; k++)
            distance_to_end[l->rows[k]] = l->starts[first + 1] - k;
        for (const Triangle *a = terms; a < terms + count; a++)
            for (long j = first; j <= last; j++)
                for (long k = a->starts[j]; k < a->starts[j + 1]; k++) {
                    long i = a->indices[k];
                    Lanes entry = a->stiffness[k] + a->mass[k] * *shifts;
                    *(i == j ? pivots + j : values + l->starts[j + 1] - distance_to_end[i]) += entry;
                }
        for (long j = first; j <= last; j++)
            for (long d = waiting_at[j], following; d >= 0; d = following) {
                long from = supernodes[d], to = supernodes[d + 1] - 1, place = next_place[d];
                const int32_t *rows = l->rows + l->starts[to];
                long length = l->starts[to + 1] - l->starts[to];
                for (; place + 1 < length && rows[place + 1] <= last; place += 2)
                    update(l, from, to, place, 1, distance_to_end, values, pivots);
                if (place < length && rows[place] <= last)
                    update(l, from, to, place++, 0, distance_to_end, values, pivots);
                following = next_waiting[d];
                if (place < length) {
                    next_place[d] = place, next_waiting[d] = waiting_at[rows[place]];
                    waiting_at[rows[place]] = d;
                }
            }
        finish(l, first, last, values, pivots);
        if (l->starts[last] < l->starts[last + 1]) {
            long parent = l->rows[l->starts[last]];
            next_place[s] = 0, next_waiting[s] = waiting_at[parent];
            waiting_at[parent] = s;
        }
    }
    for (long j = 0; j < n; j++)
        pivots[j] = 1 / pivots[j];
}

/* Leave the solutions for one load in `x`, and add their weighted sum to `total`. */
void solve(long n, const Pattern *l, const Lanes *values, const Lanes *inverse_pivots,
           const double *load, Lanes *x, const Lanes *weights, double *total)
{
    const int64_t *starts = l->starts;
    const int32_t *rows = l->rows;
    for (long j = 0; j < n; j++)
        x[j] = load[j] + (Lanes){0};
    for (long j = 0; j < n; j++) {
        Lanes entry = x[j];
        for (long k = starts[j], end = starts[j + 1]; k < end; k++) {
            __builtin_prefetch(values + k + AHEAD);
            x[rows[k]] -= values[k] * entry;
        }
    }
    for (long j = n - 1; j >= 0; j--) {
        /* Two sums, so that neither waits for the other. */
        Lanes even = x[j] * inverse_pivots[j], odd = {0};
        long k = starts[j + 1] - 1;
        for (; k > starts[j]; k -= 2) {
            __builtin_prefetch(values + k - AHEAD);
            even -= values[k] * x[rows[k]];
            odd -= values[k - 1] * x[rows[k - 1]];
        }
        if (k == starts[j])
            even -= values[k] * x[rows[k]];
        x[j] = even + odd;
        Lanes terms = x[j] * *weights;
#if WIDTH == 4
        total[j] += (terms[0] + terms[1]) + (terms[2] + terms[3]);
#else
        total[j] += terms;
#endif
    }
}
