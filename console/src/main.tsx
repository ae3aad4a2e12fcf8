import './theme.css';
import { render } from 'preact';
import { App } from './App.js';
import { signInFromLink } from './link.js';

signInFromLink();
addEventListener('hashchange', signInFromLink);
render(<App />, document.body);
