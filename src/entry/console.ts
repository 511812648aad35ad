import { run } from '../console/page/app.js'
import { Kite } from './compat-browser.js'

run((options) => new Kite(options))
