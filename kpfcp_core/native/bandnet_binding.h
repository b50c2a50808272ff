/* The part of module.c that binds BandNet's kernels. */

/* Whether this instruction set has rounded.h, and this processor can run it. */
static int can_round(const Kernels *kernels) {
#ifdef __x86_64__
    return kernels == &kernels_avx2 || (kernels == &kernels_avx512 && __builtin_cpu_supports("avx512vnni"));
#else
    return 0;
#endif
}

static PyObject *rounds(PyObject *self, PyObject *args) {
    const char *name;
    const Kernels *kernels = PyArg_ParseTuple(args, "s", &name) ? find_kernels(name) : NULL;
    return kernels ? PyBool_FromLong(can_round(kernels)) : NULL;
}

static PyObject *band_layer(PyObject *self, PyObject *args) {
    const char *name;
    int which;
    BandJob job;
    PyObject *weights, *state, *x, *y;
    if (!PyArg_ParseTuple(args, "si(iip)pnOOOO", &name, &which, &job.width, &job.stride, &job.rounded,
                          &job.reverse, &job.count, &weights, &state, &x, &y))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    if (which < 0 || which >= BAND_LAYERS || job.width < 1 || job.width > MAX_BAND_WIDTH ||
        job.width % BIN_WIDTH || job.stride < 1 || (job.rounded && !can_round(kernels)))
        return PyErr_Format(PyExc_ValueError, "no such layer, or a shape that is not supported");
    const double width = job.width, bands = BANDS * width, inputs = (4 + 8 + 16) * BIN_WIDTH;
    /* A column of a matrix takes so many floats for each of its inputs, and so many more. */
    const double each = job.rounded ? 0.5 : 1, more = job.rounded;
    const struct {
        double weights, state, x, y;
    } sizes[BAND_LAYERS] = {
        {bands + job.stride * (each * inputs + 3 * more) * width, 0, (double)job.stride * BIN_FRAME, bands},
        {(9 * each * width + 5 * (1 + more)) * width, 3 * bands, bands, bands},
        {(3 * (each * width + 1 + more) + BANDS * BANDS / BIN_WIDTH) * width, 0, bands, bands},
        {(each * width + 1 + more) * inputs, 0, bands, BIN_FRAME},
    };
    Buffers held = {0};
    job.weights = borrow(&held, weights, "weights", "f", sizes[which].weights, READ);
    job.state = sizes[which].state ? borrow(&held, state, "state", "f", sizes[which].state, WRITE) : NULL;
    job.x = borrow(&held, x, "x", "f", job.count * sizes[which].x, READ);
    job.y = borrow(&held, y, "y", "f", job.count * sizes[which].y, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->band_layer[which](&job));
    return finish(&held);
}

static PyObject *bins(PyObject *self, PyObject *args) {
    const char *name;
    BinsJob job = {0};
    PyObject *weights, *features, *context, *memory, *controls;
    PyObject *transposed = NULL, *of_weights = Py_None, *of_context = Py_None;
    if (!PyArg_ParseTuple(args, "sn(ii)pOOOOO|OOO", &name, &job.frames, &job.stride, &job.phase,
                          &job.kept, &weights, &features, &context, &memory, &controls, &transposed,
                          &of_weights, &of_context))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    if (job.frames < 1 || job.frames > INT32_MAX / 2 || job.phase < 0 || job.phase >= job.stride ||
        job.stride > INT32_MAX / 2 || (transposed && !job.kept))
        return PyErr_Format(PyExc_ValueError, "the frames do not fit the steps");
    const double frames = job.frames, steps = (job.frames - 1 + job.phase) / job.stride + 1;
    Buffers held = {0};
    job.weights = borrow(&held, weights, "weights", "f", BINS_WEIGHTS, READ);
    job.features = borrow(&held, features, "features", "f", frames * BIN_FRAME, READ);
    job.context = borrow(&held, context, "context", "f", steps * BIN_FRAME, READ);
    job.memory = borrow(&held, memory, "memory", "f", (1 + job.kept * frames) * BIN_FRAME, WRITE);
    job.controls = borrow(&held, controls, "controls", "f", frames * BIN_FRAME, WRITE);
    if (transposed) {
        job.transposed = borrow(&held, transposed, "transposed", "f", BINS_WEIGHTS, READ);
        job.of_weights = borrow(&held, of_weights, "of_weights", "f", BINS_WEIGHTS, WRITE);
        job.of_context = borrow(&held, of_context, "of_context", "f", steps * BIN_FRAME, WRITE);
    }
    if (!PyErr_Occurred()) RUN(kernels->bins[transposed != NULL](&job));
    return finish(&held);
}

static PyObject *mixer(PyObject *self, PyObject *args) {
    const char *name;
    int pass;
    MixerJob job;
    PyObject *around, *tail, *given, *out;
    if (!PyArg_ParseTuple(args, "sinpOOOO", &name, &pass, &job.frames, &job.offline, &around, &tail,
                          &given, &out))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    if (pass < 0 || pass >= MIXER_PASSES) return PyErr_Format(PyExc_ValueError, "no such pass");
    const double frames = job.frames, spectrum = frames * (SEEN_BINS + 1), planes = frames * BIN_FRAME;
    Buffers held = {0};
    job.around = borrow(&held, around, "around", "Zf", spectrum + (FRAMES_BEFORE + 1) * (SEEN_BINS + 1), READ);
    job.tail = borrow(&held, tail, "tail", "Zf", spectrum, READ);
    job.given = borrow(&held, given, "given", "f", pass ? planes : frames, pass == 2 ? WRITE : READ);
    job.out = borrow(&held, out, "out", pass ? "Zf" : "f", pass ? spectrum : planes, WRITE);
    if (!PyErr_Occurred()) RUN(kernels->mixer[pass](&job));
    return finish(&held);
}
