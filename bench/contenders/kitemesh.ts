import * as kitemesh from 'kitemesh'
import { ours } from '../ours.js'

export default ours(kitemesh)
