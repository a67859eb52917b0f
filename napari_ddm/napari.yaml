name: napari-ddm
display_name: Domain Decomposition
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-ddm.rof
      title: Denoise (ROF)
      python_name: napari_ddm.gui.widgets:ROFWidget
    - id: napari-ddm.noisy_camera
      title: Noisy camera
      python_name: napari_ddm.gui.samples:noisy_camera
    - id: napari-ddm.noisy_cells
      title: Noisy cells (3D)
      python_name: napari_ddm.gui.samples:noisy_cells
  widgets:
    - command: napari-ddm.rof
      display_name: Denoise (ROF)
  menus:
    napari/layers/filter:
      - command: napari-ddm.rof
  sample_data:
    - command: napari-ddm.noisy_camera
      key: noisy_camera
      display_name: Noisy camera
    - command: napari-ddm.noisy_cells
      key: noisy_cells
      display_name: Noisy cells (3D)
