import { bytesOfPath, type Event, type Path } from '@weft/events';

/** An event on one line, for people. */
export function eventLine(event: Event): string {
  return `${event.time}  ${event.type.padEnd(18)}  ${escaped(subjectOf(event))}`;
}

function subjectOf(event: Event): string {
  if (event.type === 'renamed') return `${pathText(event.from)} -> ${pathText(event)}`;
  if (event.type === 'gap')
    return `${event.reason}${event.path ? `, below ${pathText({ ...event, path: event.path })}` : ''}`;
  if ('path' in event) return pathText(event);
  const { version, id, previous, clusterId, time, type, ...fields } = event;
  return Object.entries(fields)
    .map(([name, value]) => `${name}=${JSON.stringify(value)}`)
    .join(' ');
}

/** A path that is not UTF-8 shows all its bytes above ASCII by number. */
function pathText(path: Path): string {
  const isText = path.pathBase64 === undefined;
  const text = bytesOfPath(path)
    .toString(isText ? 'utf8' : 'latin1')
    .replaceAll('\\', '\\\\');
  return isText ? text : text.replace(/[\x80-\xff]/g, byNumber);
}

/** Clients choose the names, so control characters must not reach the terminal, nor a new line pass for another event. */
function escaped(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (character) =>
    Buffer.from(character).toString('latin1').replace(/./gs, byNumber),
  );
}

function byNumber(byte: string): string {
  return `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
}
