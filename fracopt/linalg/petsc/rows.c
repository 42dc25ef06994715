/* Picks entries of a sparse matrix, and pads its rows. */
#include <stdint.h>

/* `side` is -1 for the entries left of the diagonal, 1 for those to its right, and 0 for all. */
static int is_picked(long side, long row, long column)
{
    return side == 0 || side * (column - row) > 0;
}

void count(long n, const int32_t *starts, const int32_t *columns, long side, int32_t *counts)
{
    for (long i = 0; i < n; i++) {
        int32_t picked = 0;
        for (long k = starts[i]; k < starts[i + 1]; k++)
            picked += is_picked(side, i, columns[k]);
        counts[i] = picked;
    }
}

/* What is left of a new row gets zeros, in the column of its last entry. */
void pick(long n, const int32_t *starts, const int32_t *columns, const double *values, long side,
          const int32_t *new_starts, int32_t *new_columns, double *new_values)
{
    for (long i = 0; i < n; i++) {
        long place = new_starts[i];
        for (long k = starts[i]; k < starts[i + 1]; k++)
            if (is_picked(side, i, columns[k])) {
                new_columns[place] = columns[k];
                new_values[place++] = values[k];
            }
        for (; place < new_starts[i + 1]; place++) {
            new_columns[place] = new_columns[place - 1];
            new_values[place] = 0;
        }
    }
}
