/* The types of FMI 2.0 that this FMU needs.
 *
 * If the importer's fmi2Functions.h is on the include path, it is used, and is given the model identifier as the
 * functions' prefix, as the standard asks of source code. PDL_FMI_HEADERS, as 1 or 0, overrules the search. */
#ifndef PDL_FMI2_H
#define PDL_FMI2_H

#include <stddef.h>

#include "pdl_settings.h"

#if !defined(PDL_FMI_HEADERS) && defined(__has_include)
#if __has_include("fmi2Functions.h")
#define PDL_FMI_HEADERS 1
#endif
#endif

#if defined(PDL_FMI_HEADERS) && PDL_FMI_HEADERS
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX PDL_PREFIX
#endif
#include "fmi2Functions.h"
#define PDL_EXPORT /* its declarations export the functions */
#else

#if defined(_WIN32) || defined(__CYGWIN__)
#define PDL_EXPORT __declspec(dllexport)
#elif defined(__GNUC__)
#define PDL_EXPORT __attribute__((visibility("default")))
#else
#define PDL_EXPORT
#endif

typedef void *fmi2Component, *fmi2FMUstate;
typedef unsigned fmi2ValueReference;
typedef const char *fmi2String;
typedef enum { fmi2OK = 0, fmi2Warning = 1, fmi2Discard = 2, fmi2Error = 3 } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated = 3 } fmi2StatusKind;

typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void (*never_called[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;

#endif
#endif
