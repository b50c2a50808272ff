/* Provides what every binding does around a kernel: it checks the buffers, releases the GIL and flushes denormals. */
#ifndef KPFCP_BINDING_CALL_H
#define KPFCP_BINDING_CALL_H
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "../kernels.h"
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

/* Converts an instruction set's name to its `const Kernels *`, for the format "O&" of PyArg_ParseTuple. */
int find_kernels(PyObject *name, void *result);
extern PyMethodDef dnsmos_functions[], filter_functions[], network_functions[], bandnet_functions[];

static inline uint64_t get_float_mode(void) {
    uint64_t mode = 0;
#if defined(__x86_64__)
    mode = _mm_getcsr();
#elif defined(__aarch64__)
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
#endif
    return mode;
}

/* A denormal costs a hundred cycles, and decaying state is full of them. */
static inline void set_float_mode(uint64_t mode, int flush_denormals) {
#if defined(__x86_64__)
    _mm_setcsr((unsigned)mode | (flush_denormals ? 0x8040 : 0));
#elif defined(__aarch64__)
    __asm__ volatile("msr fpcr, %0" : : "r"(mode | (flush_denormals ? 1 << 24 : 0)));
#endif
}

#define RUN(call)                         \
    do {                                  \
        Py_BEGIN_ALLOW_THREADS;           \
        uint64_t mode = get_float_mode(); \
        set_float_mode(mode, 1);          \
        call;                             \
        set_float_mode(mode, 0);          \
        Py_END_ALLOW_THREADS;             \
    } while (0)

typedef struct {
    Py_buffer views[12];
    int count;
} Buffers;
enum { READ, WRITE };

/* Returns the data of a C-contiguous buffer of exactly `items` float32 ("f") or complex64 ("Zf"), or else sets an
 * exception. `items` is a double so that a product of absurd sizes cannot wrap around. */
static inline float *borrow(Buffers *buffers, PyObject *object, const char *name, const char *format, double items,
                            int access) {
    if (PyErr_Occurred()) return NULL;
    Py_buffer *view = &buffers->views[buffers->count];
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (access == WRITE ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, view, flags)) return NULL;
    buffers->count++;
    if (strcmp(view->format, format))
        PyErr_Format(PyExc_TypeError, "%s has the type '%s', not '%s'", name, view->format, format);
    else if ((double)(view->len / view->itemsize) != items)
        PyErr_Format(PyExc_ValueError, "%s has the wrong size (%zd items)", name, view->len / view->itemsize);
    return view->buf;
}

/* Points a field of the caller's `job` at the Python argument of the same name. */
#define BORROW(field, format, items, access) (job.field = borrow(&buffers, field, #field, format, items, access))

/* Releases the buffers, and returns the binding's result: None, or NULL if an exception is set. */
static inline PyObject *release(Buffers *buffers) {
    while (buffers->count) PyBuffer_Release(&buffers->views[--buffers->count]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}
#endif
