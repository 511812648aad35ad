// Installs the npm packages if they are missing or older than the lock file, and builds the package.
import { execSync } from 'node:child_process'
import { statSync } from 'node:fs'

const changed = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

// `npm ci` ends by running the build.
const stale = changed('node_modules/.package-lock.json') < changed('package-lock.json') - 2000
execSync(stale ? 'npm ci --include=dev' : 'npm run --silent build', { stdio: 'inherit' })
