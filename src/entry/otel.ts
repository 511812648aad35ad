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

async function ending(span: Span, next: () => Promise<unknown>): Promise<unknown> {
  try {
    return await next()
  } catch (error) {
    const { message, type } = Object(error) as { message?: string; type?: string }
    span.setStatus({ code: SpanStatusCode.ERROR, message }).setAttribute('error.type', type ?? 'genericError')
    throw error
  } finally {
    span.end()
  }
}

/**
 * Middleware for `use()` that makes a span of each call, in and out, and carries the trace context with it.
 * It uses the tracer, propagator and context manager that the application has registered.
 */
export function tracing({ tracer = trace.getTracer('kitemesh') }: { tracer?: Tracer } = {}): Middleware {
  const options = (kind: SpanKind, method: string): object => ({
    kind,
    attributes: { 'rpc.system': 'kitemesh', 'rpc.method': method },
  })
  const middleware: Middleware = (ctx, next) => {
    // Not the active context: that is whichever happened to open the socket.
    const parent = propagation.extract(ROOT_CONTEXT, ctx.meta)
    return tracer.startActiveSpan(ctx.method, options(SpanKind.SERVER, ctx.method), parent, (span) =>
      ending(span.setAttribute('kitemesh.caller', ctx.kite.name), next),
    )
  }
  middleware.outgoing = ({ method, meta }, next) =>
    tracer.startActiveSpan(method, options(SpanKind.CLIENT, method), (span) => {
      propagation.inject(trace.setSpan(context.active(), span), meta)
      return ending(span, next)
    })
  return middleware
}
