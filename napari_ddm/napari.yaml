name: napari-ddm
display_name: Domain Decomposition
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-ddm.rof
      title: Denoise (ROF)
      python_name: napari_ddm.gui.widgets:ROFWidget
    - id: napari-ddm.hessian_l2
      title: Denoise (Hessian)
      python_name: napari_ddm.gui.widgets:HessianL2Widget
    - id: napari-ddm.poisson
      title: Denoise (Poisson)
      python_name: napari_ddm.gui.widgets:PoissonWidget
    - id: napari-ddm.deconvolution
      title: Deconvolve
      python_name: napari_ddm.gui.widgets:DeconvolutionWidget
    - id: napari-ddm.tv_l1
      title: Despeckle or deblur (TV-L1)
      python_name: napari_ddm.gui.widgets:TVL1Widget
    - id: napari-ddm.hessian_l1
      title: Despeckle or deblur (Hessian-L1)
      python_name: napari_ddm.gui.widgets:HessianL1Widget
    - id: napari-ddm.inpainting
      title: Fill in (inpainting)
      python_name: napari_ddm.gui.widgets:InpaintingWidget
    - id: napari-ddm.chan_vese
      title: Segment (Chan-Vese)
      python_name: napari_ddm.gui.widgets:ChanVeseWidget
    - id: napari-ddm.noisy_camera
      title: Noisy camera
      python_name: napari_ddm.gui.samples:noisy_camera
    - id: napari-ddm.noisy_cells
      title: Noisy cells (3D)
      python_name: napari_ddm.gui.samples:noisy_cells
  widgets:
    - command: napari-ddm.rof
      display_name: Denoise (ROF)
    - command: napari-ddm.hessian_l2
      display_name: Denoise (Hessian)
    - command: napari-ddm.poisson
      display_name: Denoise (Poisson)
    - command: napari-ddm.deconvolution
      display_name: Deconvolve
    - command: napari-ddm.tv_l1
      display_name: Despeckle or deblur (TV-L1)
    - command: napari-ddm.hessian_l1
      display_name: Despeckle or deblur (Hessian-L1)
    - command: napari-ddm.inpainting
      display_name: Fill in (inpainting)
    - command: napari-ddm.chan_vese
      display_name: Segment (Chan-Vese)
  menus:
    napari/layers/filter:
      - command: napari-ddm.rof
      - command: napari-ddm.hessian_l2
      - command: napari-ddm.poisson
      - command: napari-ddm.deconvolution
      - command: napari-ddm.tv_l1
      - command: napari-ddm.hessian_l1
      - command: napari-ddm.inpainting
    napari/layers/segment:
      - command: napari-ddm.chan_vese
  sample_data:
    - command: napari-ddm.noisy_camera
      key: noisy_camera
      display_name: Noisy camera
    - command: napari-ddm.noisy_cells
      key: noisy_cells
      display_name: Noisy cells (3D)
