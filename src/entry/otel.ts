import {
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api'
import type { Middleware } from '../kite/api.js'
import type { CallContext } from '../kite/context.js'
import { WHEN_FINISHED } from '../methods/spec.js'

function end(span: Span, failed = false, failure?: unknown): void {
  const { message, type = 'genericError' } = Object(failure) as { message?: string; type?: string }
  if (!span.isRecording()) return
  if (failed) span.setStatus({ code: SpanStatusCode.ERROR, message }).setAttribute('error.type', type)
  span.setAttribute('rpc.response.status_code', failed ? type : 'ok').end()
}

async function failing<Result>(span: Span, task: () => Promise<Result>): Promise<Result> {
  try {
    return await task()
  } catch (error) {
    end(span, true, error)
    throw error
  }
}

/** The span of a call whose result is a stream lasts until that has been read, or left. */
function endWith(span: Span, result: unknown): unknown {
  const stream = result as AsyncIterableIterator<unknown> | undefined
  if (typeof stream?.next !== 'function' || !stream[Symbol.asyncIterator]) {
    end(span)
    return result
  }
  // Each way to leave it, `release` too, is one of its own members.
  for (const key of Reflect.ownKeys(stream).filter((each) => each !== Symbol.asyncIterator)) {
    const member = Reflect.get(stream, key) as (value?: unknown) => Promise<IteratorResult<unknown>>
    Reflect.set(stream, key, async (value?: unknown) => {
      const step = await failing(span, () => member(value))
      if (key !== 'next' || step.done) end(span)
      return step
    })
  }
  return stream
}

/**
 * Middleware for `use()` that makes a span of each call, in and out, and carries the trace context with it.
 * It uses the tracer, propagator and context manager that the application has registered.
 */
export function tracing({ tracer = trace.getTracer('kitemesh') }: { tracer?: Tracer } = {}): Middleware {
  const options = (kind: SpanKind, method: string): object => ({
    kind,
    attributes: { 'rpc.system.name': 'kitemesh', 'rpc.system': 'kitemesh', 'rpc.method': method },
  })
  const middleware: Middleware = (ctx, next) => {
    // Not the active context: that is whichever happened to open the socket.
    const parent = propagation.extract(ROOT_CONTEXT, ctx.meta)
    return tracer.startActiveSpan(ctx.method, options(SpanKind.SERVER, ctx.method), parent, async (span) => {
      const result = await failing(span.setAttribute('kitemesh.caller', ctx.kite.name), next)
      if (WHEN_FINISHED in ctx) (ctx as CallContext)[WHEN_FINISHED]((failed, failure) => end(span, failed, failure))
      else end(span)
      return result
    })
  }
  middleware.outgoing = ({ method, meta }, next) =>
    tracer.startActiveSpan(method, options(SpanKind.CLIENT, method), async (span) => {
      propagation.inject(trace.setSpan(context.active(), span), meta)
      return endWith(span, await failing(span, next))
    })
  return middleware
}
