#!/usr/bin/env node
import { execute } from './program.js';

await execute(process.argv.slice(2));
