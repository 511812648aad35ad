// Version 0.2.0, built from git history, on its defaults. It shows whether anything has fallen behind the release.

import { ours } from '../ours.js'
import { loadRelease } from '../release.js'

export default ours(await loadRelease())
