import type { JSX } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import icon from '../icon.svg';
import { Fleet } from './fleet/Fleet.js';
import { Problem } from './Notices.js';
import { Sessions } from './sessions/Sessions.js';
import { signIn, signOut, TOKEN_CHANGED, token } from './token.js';

const TABS = ['Sessions', 'Neurons'] as const;

export function App(): JSX.Element {
  const [tab, setTab] = useState<(typeof TABS)[number]>('Sessions');
  const [sessionId, setSessionId] = useState<string>();
  const [{ current, reason }, setSignIn] = useState<{ current: string | null; reason?: string }>({
    current: token(),
  });
  useLayoutEffect(() => {
    addEventListener(TOKEN_CHANGED, (event) =>
      setSignIn({ current: token(), reason: event instanceof CustomEvent ? event.detail : undefined }),
    );
  }, []);

  return (
    <>
      <header>
        <h1>
          <img src={icon} alt="" width={22} height={22} />
          Ganglion
        </h1>
        {current && (
          <>
            <nav aria-label="Views">
              {TABS.map((name) => (
                <button key={name} type="button" aria-current={name === tab} onClick={() => setTab(name)}>
                  {name}
                </button>
              ))}
            </nav>
            <button type="button" class="quiet" onClick={() => signOut()}>
              Sign out
            </button>
          </>
        )}
      </header>
      {!current && <SignIn reason={reason} />}
      {current && tab === 'Sessions' && (
        <Sessions key={current} selected={sessionId} onSelect={setSessionId} />
      )}
      {current && tab === 'Neurons' && <Fleet key={current} />}
    </>
  );
}

function SignIn({ reason }: { reason?: string }): JSX.Element {
  const submit = (event: JSX.TargetedSubmitEvent<HTMLFormElement>) => {
    event.preventDefault();
    signIn(String(new FormData(event.currentTarget).get('token')));
  };
  return (
    <main>
      <form class="sign-in card" onSubmit={submit}>
        <h2>Sign in</h2>
        <p>
          Open the link that <code>ganglion serve</code> printed, or paste a token from:
        </p>
        <pre>ganglion token --user me --uses sessions,tasks,admin --scopes read,write</pre>
        <Problem text={reason} />
        <input
          name="token"
          type="password"
          aria-label="Token"
          placeholder="Token"
          autocomplete="off"
          required
        />
        <button type="submit" class="primary">
          Sign in
        </button>
      </form>
    </main>
  );
}
