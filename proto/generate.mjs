// Turns weft/v1/*.proto into generated/: TypeScript types, and the descriptor that is loaded at run time.
import { execFileSync } from 'node:child_process';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import protobuf from 'protobufjs';

const files = readdirSync('weft/v1').map((name) => `weft/v1/${name}`);
rmSync('generated', { recursive: true, force: true });

const options = ['--longs=String', '--defaults', '--grpcLib=@grpc/grpc-js'];
execFileSync('proto-loader-gen-types', [...options, '-I', '.', '-O', 'generated', ...files], { stdio: 'inherit' });

const root = new protobuf.Root();
root.resolvePath = (_importer, path) => path;
writeFileSync('generated/descriptor.json', JSON.stringify(root.loadSync(files).toJSON()));
