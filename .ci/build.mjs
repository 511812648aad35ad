// Compiles the package into dist/, and bundles what pages load with a <script> tag.
import { execFileSync } from 'node:child_process'
import { rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { build } from 'esbuild'

rmSync('dist', { recursive: true, force: true })
execFileSync(process.execPath, [createRequire(import.meta.url).resolve('typescript/bin/tsc')], { stdio: 'inherit' })

const script = { bundle: true, minify: true, target: 'es2022', format: 'iife', logLevel: 'warning' }
await build({
  ...script,
  entryPoints: ['src/entry/full.ts'],
  globalName: 'kitemesh',
  outfile: 'dist/kitemesh.full.min.js',
})
await build({
  ...script,
  entryPoints: ['src/entry/browser.ts'],
  globalName: 'kitemesh',
  outfile: 'dist/kitemesh.min.js',
})
