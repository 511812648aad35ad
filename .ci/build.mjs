// Builds the package into dist/: readable bundles for Node, minified ones for browsers, the public types and the console.
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { isAbsolute } from 'node:path'
import { build, transform } from 'esbuild'
import { rollup } from 'rollup'
import { dts } from 'rollup-plugin-dts'
import ts from 'typescript'
import { fingerprint, markFresh } from './fresh.mjs'

const sources = fingerprint()
for (const folder of ['dist', 'build/lib']) rmSync(folder, { recursive: true, force: true })

// Reporting type errors is the job of `npm run typecheck`.
const config = ts.parseJsonConfigFileContent(ts.readConfigFile('tsconfig.json', ts.sys.readFile).config, ts.sys, '.')
ts.createProgram(config.fileNames, config.options).emit()

const manifest = readFileSync('package.json', 'utf8')

/** Joins the compiler's files for the entry points that package.json names under `dist/<folder>`, and `others`. */
async function join(folder, extension, plugins, others = [], banner = '') {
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
    banner,
    minifyInternalExports: false,
    chunkFileNames: `[name]-shared${extension}`,
  })
}

// A few files load in a third of the time of a hundred, and take a megabyte less of heap. That keeps a bare router
// under the 8 MB from which V8 answers every 32 MB of buffers with a full collection.
// V8 keeps the source on that heap too, at two bytes a character unless all of it is ASCII.
const lean = { name: 'lean', renderChunk: async (code) => (await transform(code, { charset: 'ascii' })).code }
await join('node', '.js', [lean], ['webrtc-helper'])
// Only the declarations that an entry point reaches are published, so users need none of our private or Node's types.
await join('types', '.d.ts', [dts()], [], '/// <reference lib="esnext.disposable" />')

/** The folders of the packages that the browser bundles hold. */
const bundled = new Set()

async function bundle(entries, outfile, options) {
  const { metafile } = await build({
    stdin: { contents: entries.map((entry) => `export * from './${entry}.js'`).join('\n'), resolveDir: 'src/entry' },
    outfile,
    bundle: true,
    target: 'es2022',
    minify: true,
    sourcemap: true,
    metafile: true,
    define: { 'globalThis.Buffer': 'undefined', 'globalThis.process': 'undefined' },
    tsconfigRaw: { compilerOptions: { useDefineForClassFields: false } },
    ...options,
  })
  for (const input of Object.keys(metafile.inputs)) bundled.add(/.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0])
}

for (const entry of ['browser', 'compat-browser', 'webrtc-browser', 'sealed-browser'])
  await bundle([entry], `dist/browser/${entry}.js`, { format: 'esm', external: ['simple-peer'] })
await bundle(['browser'], 'dist/kitemesh.min.js', { globalName: 'kitemesh' })
await bundle(['compat-browser', 'webrtc-browser', 'sealed-browser'], 'dist/kitemesh.full.min.js', {
  globalName: 'kitemesh',
})
await bundle([], 'dist/console/app.js', { stdin: undefined, entryPoints: ['src/entry/console.ts'], sourcemap: false })
for (const file of ['index.html', 'style.css']) cpSync(`src/console/page/${file}`, `dist/console/${file}`)
chmodSync('dist/node/cli.js', 0o755)

const licences = [...bundled]
  .filter(Boolean)
  .sort()
  .map((folder) => {
    const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name))
    return `${folder.replace(/.*node_modules\//, '')}\n\n${readFileSync(`${folder}/${file}`, 'utf8')}`
  })
writeFileSync('dist/BUNDLED-LICENSES.txt', licences.join('\n\n'))
markFresh(sources)
