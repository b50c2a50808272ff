/* Creates the module `_kernels`: it detects the instruction sets, and gathers the functions and constants. */
#include "call.h"

static const Kernels *supported[3]; /* The fastest comes first. */
static int supported_count;

int find_kernels(PyObject *name, void *result) {
    for (int i = 0; PyUnicode_Check(name) && i < supported_count; i++)
        if (!PyUnicode_CompareWithASCIIString(name, supported[i]->name)) {
            *(const Kernels **)result = supported[i];
            return 1;
        }
    PyErr_Format(PyExc_ValueError, "this processor cannot run the instruction set %R", name);
    return 0;
}

/* Adds LANES, which pairs each supported instruction set's name with the floats in its vectors. */
static int add_lanes(PyObject *module) {
    PyObject *lanes = PyList_New(supported_count);
    for (int i = 0; lanes && i < supported_count; i++)
        PyList_SetItem(lanes, i, Py_BuildValue("si", supported[i]->name, supported[i]->lanes));
    const int failed = PyErr_Occurred() || PyModule_AddObjectRef(module, "LANES", lanes);
    Py_XDECREF(lanes);
    return failed;
}

static int add_constants(PyObject *module) {
#define ADD(name) PyModule_AddIntConstant(module, #name, name)
    return ADD(BINS) || ADD(MAX_TAPS) || ADD(INPUT_BINS) || ADD(BANDS) || ADD(BIN_WIDTH) || ADD(MAX_BAND_WIDTH) ||
           ADD(FRAMES_BEFORE) || ADD(FRAMES_AFTER) || ADD(INT16_ROW_NORM) || ADD(LSTM_SAVED) ||
           ADD(INT8_NORM_LIMIT) || ADD(INT8_LAYER_NORM_LIMIT) || ADD(INT8_PAIR_SUM) || ADD(INT16_BAND_NORM) ||
           ADD(SPLIT) || ADD(LSTM) || ADD(GATE) || ADD(MERGE) || ADD(FLOAT32) || ADD(INT16) || ADD(BF16) ||
           ADD(MIXER_FEATURES) || ADD(MIXER_COMBINE) || ADD(MIXER_BACKWARD) ||
           ADD(CONV_FORWARD) || ADD(CONV_BACKWARD) || ADD(DEPTHWISE_FORWARD) || ADD(DEPTHWISE_BACKWARD) ||
           ADD(NORM_FORWARD_SUMS) || ADD(NORM_FORWARD) || ADD(NORM_BACKWARD_SUMS) || ADD(NORM_BACKWARD);
}

PyMODINIT_FUNC PyInit__kernels(void) {
    static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernels", .m_size = -1};
    supported_count = 0;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f")) supported[supported_count++] = &kernels_avx512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) supported[supported_count++] = &kernels_avx2;
#endif
    supported[supported_count++] = &kernels_generic;
    PyObject *module = PyModule_Create(&definition);
    if (!module) return NULL;
    if (PyModule_AddFunctions(module, dnsmos_functions) ||
        PyModule_AddFunctions(module, filter_functions) || PyModule_AddFunctions(module, network_functions) ||
        PyModule_AddFunctions(module, bandnet_functions) || add_lanes(module) || add_constants(module))
        Py_CLEAR(module);
    return module;
}
