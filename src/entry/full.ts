// Everything that runs in a browser, for the larger script build.
export * from './browser.js'
export { webrtc } from './webrtc-browser.js'
