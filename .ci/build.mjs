// Builds the package into dist/: readable bundles for Node, minified ones for browsers, the public types and the console.
import { chmodSync, cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename, isAbsolute } from 'node:path'
import { build } from 'esbuild'
import { rollup } from 'rollup'
import { dts } from 'rollup-plugin-dts'
import { minify } from 'terser'
import { compile, privateNames } from './surface.mjs'

for (const folder of ['dist', 'build/lib']) rmSync(folder, { recursive: true, force: true })
compile()
mkdirSync('dist/browser', { recursive: true })

const manifest = readFileSync('package.json', 'utf8')

/** Joins the compiler's files for the entry points that package.json names under `dist/<folder>`, and `others`. */
async function join(folder, extension, plugins, others = []) {
  const entries = [...manifest.match(new RegExp(`(?<=dist/${folder}/)[\\w-]+`, 'g')), ...others]
  const bundle = await rollup({
    input: Object.fromEntries(entries.map((entry) => [entry, `./build/lib/src/entry/${entry}${extension}`])),
    external: (id) => !id.startsWith('.') && !isAbsolute(id),
    treeshake: { moduleSideEffects: 'no-external' },
    plugins,
    onwarn: (warning, warn) => warning.plugin || warn(warning),
  })
  await bundle.write({
    dir: `dist/${folder}`,
    minifyInternalExports: false,
    chunkFileNames: `[name]-shared${extension}`,
  })
}

// A few files load in a third of the time of a hundred, and take a megabyte less of heap. That keeps a bare router
// under the 8 MB from which V8 answers every 32 MB of buffers with a full collection.
await join('node', '.js', [], ['webrtc-helper'])
// Only the declarations that an entry point reaches are published, so users need none of our private or Node's types.
await join('types', '.d.ts', [dts()])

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
    // A library may use one of those names for something that must keep it, such as `module.exports`.
    packages: 'external',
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

for (const entry of MODULES) await bundle([entry], `dist/browser/${entry}.js`, { format: 'esm' })
await bundle(['browser'], 'dist/kitemesh.min.js', { globalName: 'kitemesh' })
await bundle(['compat-browser', 'webrtc-browser'], 'build/full.js', { format: 'esm' })
await build({
  entryPoints: ['build/full.js'],
  outfile: 'dist/kitemesh.full.min.js',
  globalName: 'kitemesh',
  bundle: true,
  minify: true,
  sourcemap: true,
  target: 'es2022',
})

await build({
  entryPoints: ['src/entry/console.ts'],
  outfile: 'dist/console/app.js',
  bundle: true,
  minify: true,
  target: 'es2022',
})
for (const file of ['index.html', 'style.css']) cpSync(`src/console/page/${file}`, `dist/console/${file}`)
chmodSync('dist/node/cli.js', 0o755)
