// Compiles the package into dist/. Node gets the compiler's output as it is; browsers get minified bundles.
import { chmodSync, cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename } from 'node:path'
import { build } from 'esbuild'
import { rollup } from 'rollup'
import { dts } from 'rollup-plugin-dts'
import { minify } from 'terser'
import { compile, privateNames } from './surface.mjs'

rmSync('dist', { recursive: true, force: true })
compile()
mkdirSync('dist/browser')

// Only the declarations that an entry point reaches are published, so users need none of our private or Node's types.
const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
const typed = [...new Set(JSON.stringify(exports).match(/(?<=types\/)[\w-]+/g))]
const types = await rollup({
  input: Object.fromEntries(typed.map((entry) => [entry, `dist/src/entry/${entry}.d.ts`])),
  external: /^[^./](?!ist\/)/,
  treeshake: { moduleSideEffects: false },
  plugins: [dts()],
  onwarn() {},
})
await types.write({ dir: 'dist/types', minifyInternalExports: false, chunkFileNames: '[name]-shared.d.ts' })
for (const file of readdirSync('dist', { recursive: true }))
  if (/^(src|transports).*\.d\.ts$/.test(file)) rmSync(`dist/${file}`)

// The browser entry is held to 30 KB, which it meets only with the names of private members shortened.
// The bundles use each other's objects, so they share one table of short names.
const MODULES = ['browser', 'compat-browser', 'webrtc-browser']
const names = privateNames(MODULES)
const mangleProps = new RegExp(`^(${names.join('|')})$`)
let mangleCache = {}

async function bundle(entries, outfile, options) {
  const contents = entries.map((entry) => `export * from './${entry}.js'`).join('\n')
  const result = await build({
    stdin: { contents, resolveDir: 'src/entry' },
    outfile,
    write: false,
    bundle: true,
    target: 'es2022',
    minify: true,
    sourcemap: 'external',
    mangleProps,
    mangleCache,
    define: { 'globalThis.Buffer': 'undefined' },
    tsconfigRaw: { compilerOptions: { useDefineForClassFields: false } },
    ...options,
  })
  mangleCache = result.mangleCache
  const [{ text: content }, { text }] = result.outputFiles
  const sourceMap = { content, url: `${basename(outfile)}.map`, includeSources: true }
  const { code, map } = await minify(text, {
    module: options.format === 'esm',
    ecma: 2020,
    compress: { passes: 2 },
    sourceMap,
  })
  writeFileSync(outfile, code)
  writeFileSync(`${outfile}.map`, map)
}

for (const entry of MODULES) await bundle([entry], `dist/browser/${entry}.js`, { format: 'esm', packages: 'external' })
await bundle(['browser'], 'dist/kitemesh.min.js', { globalName: 'kitemesh' })
await bundle(['compat-browser', 'webrtc-browser'], 'dist/kitemesh.full.min.js', { globalName: 'kitemesh' })

await build({
  entryPoints: ['src/entry/console.ts'],
  outfile: 'dist/console/app.js',
  bundle: true,
  minify: true,
  target: 'es2022',
})
for (const file of ['index.html', 'style.css']) cpSync(`src/console/page/${file}`, `dist/console/${file}`)
chmodSync('dist/src/entry/cli.js', 0o755)
