FROM node:22-slim AS build
WORKDIR /source
COPY . .
RUN npm ci --ignore-scripts && npm pack

FROM node:22-slim
COPY --from=build /source/ganglion-*.tgz /tmp/
RUN npm install --global /tmp/ganglion-*.tgz
USER node
WORKDIR /home/node
CMD ["ganglion", "serve", "--host", "0.0.0.0", "--port", "7070"]
