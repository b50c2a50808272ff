/* The part of module.c that binds BandNet's kernels. */

/* Whether this instruction set has products of these numbers, and this processor can run them. */
static int can_multiply(const Kernels *kernels, int numbers) {
#ifdef __x86_64__
    if (numbers == ROUNDED)
        return kernels == &kernels_avx2 || (kernels == &kernels_avx512 && __builtin_cpu_supports("avx512vnni"));
#if defined(__clang__) || __GNUC__ >= 10 /* earlier ones do not know the name */
    if (numbers == BRIEF) return kernels == &kernels_avx512 && __builtin_cpu_supports("avx512bf16");
#endif
#endif
    return numbers == FLOATS;
}

static PyObject *multiplies(PyObject *self, PyObject *args) {
    const char *name;
    int numbers;
    const Kernels *kernels = PyArg_ParseTuple(args, "si", &name, &numbers) ? find_kernels(name) : NULL;
    return kernels ? PyBool_FromLong(can_multiply(kernels, numbers)) : NULL;
}

static double band_weights(const BandJob *job, int which, int numbers) {
    const double width = job->width, inputs = (4 + 8 + 16) * BIN_WIDTH;
    /* A column of a matrix takes so many floats for each of its inputs, and so many more. */
    const double each = numbers == FLOATS ? 1 : 0.5, more = numbers == ROUNDED;
    const double sizes[BAND_LAYERS] = {
        (BANDS + job->stride * (each * inputs + 3 * more)) * width,
        (9 * each * width + 5 * (1 + more)) * width,
        (3 * (each * width + 1 + more) + BANDS * BANDS / BIN_WIDTH) * width,
        (each * width + 1 + more) * inputs,
    };
    return sizes[which];
}

static PyObject *band_layer(PyObject *self, PyObject *args) {
    const char *name;
    int which;
    BandJob job = {0};
    PyObject *weights, *state, *x, *y, *kept = Py_None, *of_weights = NULL, *transposed = Py_None, *of_x = Py_None;
    if (!PyArg_ParseTuple(args, "si(iii)pnOOOO|OOOO", &name, &which, &job.width, &job.stride, &job.numbers,
                          &job.reverse, &job.count, &weights, &state, &x, &y, &kept, &of_weights, &transposed,
                          &of_x))
        return NULL;
    const Kernels *kernels = find_kernels(name);
    if (!kernels) return NULL;
    const int backward = of_weights != NULL;
    if (which < 0 || which >= BAND_LAYERS || job.width < 1 || job.width > MAX_BAND_WIDTH ||
        job.width % BIN_WIDTH || job.stride < 1 || !can_multiply(kernels, job.numbers) ||
        (backward && job.numbers == ROUNDED))
        return PyErr_Format(PyExc_ValueError, "no such layer, or a shape that is not supported");
    const double bands = BANDS * job.width, floats = band_weights(&job, which, job.numbers);
    const double inputs = job.count * (which == SPLIT ? (double)job.stride * BIN_FRAME : bands);
    Buffers held = {0};
    job.weights = borrow(&held, weights, "weights", "f", floats, READ);
    job.x = borrow(&held, x, "x", "f", inputs, READ);
    job.y = borrow(&held, y, "y", "f", job.count * (which == MERGE ? BIN_FRAME : bands), WRITE);
    if (which == RECALL && !backward) job.state = borrow(&held, state, "state", "f", 3 * bands, WRITE);
    if (which == RECALL && (backward || kept != Py_None))
        job.kept = borrow(&held, kept, "kept", "f", (job.count + 1.) * KEPT_WIDTHS * bands, WRITE);
    if (backward) job.of_weights = borrow(&held, of_weights, "of_weights", "f", band_weights(&job, which, FLOATS), WRITE);
    if (backward && which != SPLIT) {
        job.transposed = borrow(&held, transposed, "transposed", "f", floats, READ);
        job.of_x = borrow(&held, of_x, "of_x", "f", inputs, WRITE);
    }
    if (!PyErr_Occurred()) RUN(kernels->band_layer[backward][which](&job));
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
