/* A mass on a spring as an FMU: -DVERSION=2 or 3, both kinds. It refuses any call that the standard's state machine
   does not allow. Co-Simulation takes ten RK4 substeps.

   m x'' = gear * on * f + bias[1] - bias[2] - k x - c x' */
#include <stdlib.h>
#include <string.h>
#if VERSION == 2
#include "fmi2Functions.h"
#define F(name) fmi2##name
#define HANDLE fmi2Component
#define FLAG fmi2Boolean
#else
#include "fmi3Functions.h"
#define F(name) fmi3##name
#define HANDLE fmi3Instance
#define FLAG fmi3Boolean
#endif
#define STATUS F(Status)

enum { TIME, X, V, DX, DV, FORCE, MASS, K, C, Y, A, GEAR, ON, STEPS, POSITIVE, FAIL_AT, FAILURE, STIFFNESS, X0,
       BIAS, BOTH = BIAS + 2, COUNT = BOTH + 2 };
enum { FRESH = 1, STARTING = 2, EVENT = 4, RUNNING = 8, ENDED = 16 };
enum { DISCARD = 1, ERROR, TERMINATE };

typedef struct { double r[COUNT]; int mode, unstepped; } State;
typedef struct {
    State s;
    int steps_itself;
    char name[200];
#if VERSION == 2
    fmi2CallbackLogger logger;
#else
    fmi3LogMessageCallback logger;
#endif
} Spring;

static int alive;

static STATUS complain(Spring *m, STATUS status, const char *text) {
#if VERSION == 2
    m->logger(NULL, m->name, status, "logStatusError", "%s", text);
#else
    m->logger(NULL, status, "logStatusError", text);
#endif
    return status;
}

#define ENTER(modes) Spring *m = c; double *r = m->s.r; (void)r; \
    if (!(m->s.mode & (modes))) return complain(m, F(Error), __func__)

static void start(Spring *m) {
    memset(&m->s, 0, sizeof m->s);
    double *r = m->s.r;
    r[X] = r[X0] = r[MASS] = r[GEAR] = r[ON] = 1, r[K] = 4, r[C] = 0.4, r[FAIL_AT] = 1e300;
    m->s.mode = FRESH;
}

static double acceleration(const double *r, double x, double v) {
    return (r[GEAR] * r[ON] * r[FORCE] + r[BIAS] - r[BIAS + 1] - r[C] * v) / r[MASS] - r[STIFFNESS] * x;
}

static void refresh(Spring *m) {
    double *r = m->s.r;
    if (m->s.mode & (FRESH | STARTING)) {
        r[STIFFNESS] = r[K] / r[MASS]; /* a calculated parameter: it follows only at initialization */
#ifdef CALCULATED_START
        r[X] = r[X0];
#endif
    }
    r[DX] = r[BOTH + 1] = r[V], r[Y] = r[BOTH] = r[X], r[DV] = r[A] = acceleration(r, r[X], r[V]), r[POSITIVE] = r[X] > 0;
}

static int settable(Spring *m, unsigned at) {
    int early = FRESH | STARTING;
    switch (at) {
    case FORCE: case BIAS: return early | EVENT | RUNNING;
    case C: case GEAR: case ON: return early | EVENT | (m->steps_itself ? RUNNING : 0);
    case MASS: case K: case FAIL_AT: case FAILURE: case X0: case V: return early;
#ifndef CALCULATED_START
    case X: return early;
#endif
    default: return 0;
    }
}

#define LENGTH(at) (VERSION == 3 && ((at) == BIAS || (at) == BOTH) ? 2 : 1)
#if VERSION == 2
#define VALUES
#else
#define VALUES , size_t count
#endif
#define ACCESS(kind) \
    STATUS F(Get##kind)(HANDLE c, const F(ValueReference) at[], size_t n, F(kind) values[] VALUES) { \
        ENTER(STARTING | EVENT | RUNNING | ENDED); \
        if (n && m->s.unstepped) return complain(m, F(Error), "get after set without a step"); \
        refresh(m); \
        for (size_t i = 0; i < n; i++) for (int j = 0; j < LENGTH(at[i]); j++) *values++ = (F(kind))r[at[i] + j]; \
        return F(OK); \
    } \
    STATUS F(Set##kind)(HANDLE c, const F(ValueReference) at[], size_t n, const F(kind) values[] VALUES) { \
        ENTER(FRESH | STARTING | EVENT | RUNNING); \
        for (size_t i = 0; i < n; i++) { \
            if (!(m->s.mode & settable(m, at[i]))) return complain(m, F(Error), "this variable may not be set now"); \
            for (int j = 0; j < LENGTH(at[i]); j++) r[at[i] + j] = *values++; \
            m->s.unstepped = m->steps_itself && m->s.mode == RUNNING; \
        } \
        return F(OK); \
    }

static void *create(const char *name, int steps_itself) {
#ifdef ONCE
    if (alive) return NULL;
#endif
    Spring *m = calloc(1, sizeof *m);
    strncpy(m->name, name, sizeof m->name - 1);
    m->steps_itself = steps_itself, alive++;
    start(m);
    return m;
}

/* 0, or the failure that the parameters ask for. */
static int step(Spring *m, double t, double h) {
    double *r = m->s.r, d = h / 10;
    if (t < r[TIME] - 1e-9 || t > r[TIME] + 1e-9) return complain(m, F(Error), "the step starts at another time"), ERROR;
    if (t + h > r[FAIL_AT]) return complain(m, F(Warning), "the spring snapped"), (int)r[FAILURE];
    for (int i = 0; i < 10; i++) {
        double x = r[X], v1 = r[V], a1 = acceleration(r, x, v1);
        double v2 = v1 + d / 2 * a1, a2 = acceleration(r, x + d / 2 * v1, v2);
        double v3 = v1 + d / 2 * a2, a3 = acceleration(r, x + d / 2 * v2, v3);
        double v4 = v1 + d * a3, a4 = acceleration(r, x + d * v3, v4);
        r[X] += d / 6 * (v1 + 2 * v2 + 2 * v3 + v4), r[V] += d / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
    }
    r[TIME] = t + h, r[STEPS]++, m->s.unstepped = 0;
    return 0;
}

void F(FreeInstance)(HANDLE c) { free(c), alive--; }
STATUS F(Reset)(HANDLE c) { start(c); return F(OK); }
STATUS F(Terminate)(HANDLE c) { ENTER(EVENT | RUNNING); m->s.mode = ENDED; return F(OK); }
STATUS F(ExitInitializationMode)(HANDLE c) { ENTER(STARTING); refresh(m); m->s.mode = m->steps_itself ? RUNNING : EVENT; return F(OK); }
STATUS F(EnterEventMode)(HANDLE c) { ENTER(EVENT | RUNNING); m->s.mode = EVENT; return F(OK); }
STATUS F(EnterContinuousTimeMode)(HANDLE c) { ENTER(EVENT); m->s.mode = RUNNING; return F(OK); }
STATUS F(SetTime)(HANDLE c, double t) { ENTER(EVENT | RUNNING); r[TIME] = t; return F(OK); }
STATUS F(SetContinuousStates)(HANDLE c, const double x[], size_t n) { ENTER(RUNNING); r[X] = x[0], r[V] = x[1]; return F(OK); }
STATUS F(GetContinuousStates)(HANDLE c, double x[], size_t n) { ENTER(~FRESH); refresh(m); x[0] = r[X], x[1] = r[V]; return F(OK); }
STATUS F(GetNominalsOfContinuousStates)(HANDLE c, double x[], size_t n) { x[0] = x[1] = 1; return F(OK); }
STATUS F(GetEventIndicators)(HANDLE c, double z[], size_t n) { ENTER(~FRESH); if (n) z[0] = r[X]; return F(OK); }
STATUS F(CompletedIntegratorStep)(HANDLE c, FLAG final, FLAG *event, FLAG *end) { ENTER(RUNNING); *event = *end = 0; return F(OK); }

static STATUS derivatives(HANDLE c, double rates[]) {
    ENTER(~FRESH);
    if (r[TIME] > r[FAIL_AT]) return complain(m, F(Error), "the spring snapped");
    refresh(m);
    rates[0] = r[DX], rates[1] = r[DV];
    return F(OK);
}

static STATUS save(HANDLE c, void **state) { *state = realloc(*state, sizeof(State)); memcpy(*state, c, sizeof(State)); return F(OK); }
static STATUS revive(const void *bytes, void **state) { return save((void *)bytes, state); }
static STATUS discard(void **state) { free(*state), *state = NULL; return F(OK); }

#ifndef TIME_EVENT
#define TIME_EVENT 0
#endif

#if VERSION == 2
ACCESS(Real) ACCESS(Integer) ACCESS(Boolean)
const char *fmi2GetVersion(void) { return "2.0"; }
const char *fmi2GetTypesPlatform(void) { return "default"; }
HANDLE fmi2Instantiate(fmi2String name, fmi2Type kind, fmi2String token, fmi2String files, const fmi2CallbackFunctions *calls, FLAG shown, FLAG logs) {
    Spring *m = create(name, kind == fmi2CoSimulation);
    if (m) m->logger = calls->logger;
    return m;
}
STATUS fmi2SetupExperiment(HANDLE c, FLAG a, double b, double t, FLAG d, double e) { ENTER(FRESH); r[TIME] = t; return fmi2OK; }
STATUS fmi2EnterInitializationMode(HANDLE c) { ENTER(FRESH); m->s.mode = STARTING; return fmi2OK; }
STATUS fmi2NewDiscreteStates(HANDLE c, fmi2EventInfo *info) {
    ENTER(EVENT);
    memset(info, 0, sizeof *info);
    info->nextEventTimeDefined = TIME_EVENT > 0, info->nextEventTime = TIME_EVENT;
    return fmi2OK;
}
STATUS fmi2GetDerivatives(HANDLE c, double rates[], size_t n) { return derivatives(c, rates); }
STATUS fmi2DoStep(HANDLE c, double t, double h, FLAG final) {
    ENTER(RUNNING);
    int failure = step(m, t, h);
    return failure == ERROR ? fmi2Error : failure ? fmi2Discard : fmi2OK;
}
STATUS fmi2GetBooleanStatus(HANDLE c, const fmi2StatusKind kind, FLAG *value) { ENTER(RUNNING); *value = r[FAILURE] == TERMINATE; return fmi2OK; }
STATUS fmi2GetRealStatus(HANDLE c, const fmi2StatusKind kind, double *value) { ENTER(RUNNING); *value = r[TIME]; return fmi2OK; }
STATUS fmi2GetFMUstate(HANDLE c, void **state) { return save(c, state); }
STATUS fmi2SetFMUstate(HANDLE c, void *state) { memcpy(c, state, sizeof(State)); return fmi2OK; }
STATUS fmi2FreeFMUstate(HANDLE c, void **state) { return discard(state); }
STATUS fmi2SerializedFMUstateSize(HANDLE c, void *state, size_t *size) { *size = sizeof(State); return fmi2OK; }
STATUS fmi2SerializeFMUstate(HANDLE c, void *state, fmi2Byte bytes[], size_t size) { memcpy(bytes, state, size); return fmi2OK; }
STATUS fmi2DeSerializeFMUstate(HANDLE c, const fmi2Byte bytes[], size_t size, void **state) { return revive(bytes, state); }
#else
ACCESS(Float64) ACCESS(Int32) ACCESS(Boolean)
const char *fmi3GetVersion(void) { return "3.0"; }
HANDLE fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String files, FLAG shown, FLAG logs, void *host, fmi3LogMessageCallback logger) {
    Spring *m = create(name, 0);
    if (m) m->logger = logger;
    return m;
}
HANDLE fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String files, FLAG shown, FLAG logs, FLAG events, FLAG early,
        const fmi3ValueReference wanted[], size_t n, void *host, fmi3LogMessageCallback logger, fmi3IntermediateUpdateCallback update) {
    Spring *m = create(name, 1);
    if (m) m->logger = logger;
    return m;
}
STATUS fmi3EnterInitializationMode(HANDLE c, FLAG a, double b, double t, FLAG d, double e) { ENTER(FRESH); r[TIME] = t, m->s.mode = STARTING; return fmi3OK; }
STATUS fmi3UpdateDiscreteStates(HANDLE c, FLAG *again, FLAG *end, FLAG *nominals, FLAG *states, FLAG *timed, double *next) {
    ENTER(EVENT);
    *again = *end = *nominals = *states = 0, *timed = TIME_EVENT > 0, *next = TIME_EVENT;
    return fmi3OK;
}
STATUS fmi3GetContinuousStateDerivatives(HANDLE c, double rates[], size_t n) { return derivatives(c, rates); }
STATUS fmi3GetNumberOfContinuousStates(HANDLE c, size_t *n) { *n = 2; return fmi3OK; }
STATUS fmi3DoStep(HANDLE c, double t, double h, FLAG final, FLAG *event, FLAG *end, FLAG *early, double *reached) {
    ENTER(RUNNING);
    int failure = step(m, t, h);
    *event = *early = 0, *end = failure == TERMINATE, *reached = r[TIME];
    return failure == ERROR ? fmi3Error : failure == DISCARD ? fmi3Discard : fmi3OK;
}
STATUS fmi3GetFMUState(HANDLE c, void **state) { return save(c, state); }
STATUS fmi3SetFMUState(HANDLE c, void *state) { memcpy(c, state, sizeof(State)); return fmi3OK; }
STATUS fmi3FreeFMUState(HANDLE c, void **state) { return discard(state); }
STATUS fmi3SerializedFMUStateSize(HANDLE c, void *state, size_t *size) { *size = sizeof(State); return fmi3OK; }
STATUS fmi3SerializeFMUState(HANDLE c, void *state, fmi3Byte bytes[], size_t size) { memcpy(bytes, state, size); return fmi3OK; }
STATUS fmi3DeserializeFMUState(HANDLE c, const fmi3Byte bytes[], size_t size, void **state) { return revive(bytes, state); }
#endif
