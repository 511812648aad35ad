// kitemesh with sealed sessions, and otherwise on its defaults.
import * as kitemesh from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { ours } from '../ours.js'

export default ours(kitemesh, 0, { seal: sealed({ key: await generateKey(), trust: 'any' }) })
