// Installs the npm packages if they are missing or older than the lock file, and builds the package unless it is fresh.
import { execSync } from 'node:child_process'
import { statSync } from 'node:fs'
import { isFresh } from './fresh.mjs'

const changed = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

// `npm ci` ends by running the build.
const stale = changed('node_modules/.package-lock.json') < changed('package-lock.json') - 2000
if (stale) execSync('npm ci --include=dev', { stdio: 'inherit' })
else if (!isFresh()) execSync('npm run --silent build', { stdio: 'inherit' })
