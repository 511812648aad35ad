import { over } from '../contenders/kitemesh.js'

export default over('tcp://127.0.0.1:0')
