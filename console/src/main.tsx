import './theme.css';
import { render } from 'preact';
import { App } from './App.js';
import { signInFromLink } from './token.js';

signInFromLink();
addEventListener('hashchange', signInFromLink);
render(<App />, document.body);
