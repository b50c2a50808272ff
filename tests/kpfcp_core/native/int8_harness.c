/* Runs the int8 kernel of the file KERNEL_SOURCE, without Python, so that an emulator can run it too. Arrays come from
 * the standard input, and go to the standard output. test_int8.py builds this, and checks what it writes. */
#include <stdio.h>
#include <stdlib.h>

#include KERNEL_SOURCE

static float *allocate(size_t floats) { return calloc(floats, sizeof(float)); }

static float *read_floats(size_t count) {
    float *floats = allocate(count);
    if (fread(floats, sizeof(float), count, stdin) != count) exit(1);
    return floats;
}

static void check_product(int depth, int outputs, int layer_norm) {
    const float *weights = read_floats(count_int8_weights(depth, outputs)), *x = read_floats(depth * BANDS);
    Quantised *quantised = (Quantised *)allocate(count_quantised_floats(depth));
    float *out = allocate(outputs * BANDS);
    quantise_bands(quantised, (Quantised *)allocate(count_quantised_floats(depth)), x, depth, layer_norm);
    for (int band = 0; band < BANDS; band++) quantised->scales[band] = 1;
    linear_int8(out, NULL, quantised, depth, outputs, &weights);
    fwrite(out, sizeof(float), outputs * BANDS, stdout);
    for (int c = 0; c < depth; c++)
        for (int band = 0; band < BANDS; band++) {
            const float value = (int8_t)((quantised->quads[c / 4][band] >> c % 4 * 8) - INT8_OFFSET);
            fwrite(&value, sizeof value, 1, stdout);
        }
}

static void check_blocks(int width, int steps) {
    BlocksJob job = {.steps = steps, .width = width, .blocks = 1};
    job.weights = read_floats(count_int8_block_weights(&job));
    job.x = read_floats(steps * BANDS * width);
    job.keep = allocate(width);
    job.state = allocate(2 * count_int8_lstm_state(width));
    job.inputs = allocate(steps * count_quantised_floats(width));
    bandnet_blocks_int8(&job);
    fwrite(job.x, sizeof(float), steps * BANDS * width, stdout);
}

int main(int count, char **arguments) {
    if (strcmp(arguments[1], "product")) check_blocks(atoi(arguments[2]), atoi(arguments[3]));
    else check_product(atoi(arguments[2]), atoi(arguments[3]), atoi(arguments[4]));
    return 0;
}
