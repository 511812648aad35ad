#!/usr/bin/env node
import { createRequire } from 'node:module'
import { main } from '../cli/program.js'
import * as library from './node.js'

// Whoever read the output has left, as `head` does.
process.stdout.on('error', () => process.exit())

await main(process.argv, library, createRequire(import.meta.url)('kitemesh/package.json').version)

// A served module may hold timers of its own. Scripts that are being ended get their grace first.
setTimeout(() => process.stdout.write('', () => process.exit()), 1500).unref()
