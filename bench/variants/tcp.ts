import * as kitemesh from 'kitemesh'
import { ours } from '../ours.js'

export default ours(kitemesh, 'tcp://127.0.0.1:0')
