import { run } from '../console/page/app.js'
import { Kite } from './compat-browser.js'

void run((options) => new Kite(options))
